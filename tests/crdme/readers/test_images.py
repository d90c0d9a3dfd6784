"""One picture, in every way that a file can hold it."""

import struct
import sys
import zlib
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import tifffile

import crdme
from crdme.errors import install_hint
from crdme.model.model import resolved_of
from crdme.readers import images
from tests.helpers import ROOT, model, refused

FAULTS = ROOT / "tests" / "data" / "faults"
SPOT = np.zeros((8, 10), bool)
SPOT[1:5, 2:8] = True


def volume(file, **options):
    shape = crdme.Image(file, **{"pixel_size": 1} | options)
    return resolved_of(model(shape, {"A": 1})).volume()


def chosen(file, *labels, **choice):
    return images.read(file, images.Choice(**choice)).mask(labels or None).T


@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        ("tiff_lzw.tif", {}, 24),
        ("thumb.tif", {}, 24),
        ("rgb_pages.tif", {}, 144),
        ("shaped_TYX.tif", {"frame": 2}, 24),
        ("bw.png", {"labels": "#ffffff"}, 24),
        ("black_on_clear.png", {"labels": "#000000"}, 24),
        ("black_on_clear.png", {}, 24),
    ],
)
def test_small_files(file, options, expected):
    assert volume(FAULTS / file, **options) == expected


def test_small_files_that_are_refused():
    refused("6 time points.*frame", volume, FAULTS / "shaped_TYX.tif")
    refused("no pixel has the label #0000ff", volume, FAULTS / "bw.png", labels="#0000ff")
    refused("pixel_size: is required", volume, FAULTS / "screen_cm.tif", pixel_size=None)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "I;16"])
def test_white_on_black_in_every_mode(mode, suffix):
    picture = PIL.Image.fromarray(SPOT * np.uint16(65535) if mode == "I;16" else SPOT)
    picture.convert(mode).save(file := f"a.{suffix}")
    for labels, expected in ((), SPOT), (["#ffffff"], SPOT), (["#000000"], ~SPOT):
        assert (chosen(file, *labels) == expected).all()
    assert (images.grey(file).T > 0).tolist() == SPOT.tolist()
    refused("no pixel has", chosen, file, "#0000ff")


def write_png(levels, bits, kind, **chunks):
    """From samples over (row, column, sample), in depths that Pillow cannot write."""
    digits = (np.atleast_3d(levels).astype(int)[..., None] >> np.arange(bits)[::-1]) & 1
    rows = np.packbits(digits.reshape(len(levels), -1), axis=1)
    parts = {"IHDR": struct.pack(">IIBBBBB", 10, 8, bits, kind, 0, 0, 0), **chunks}
    parts |= {"IDAT": zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows)), "IEND": b""}
    data = b"\x89PNG\r\n\x1a\n"
    for name, body in parts.items():
        body = name.encode() + body
        data += struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
    Path("a.png").write_bytes(data)
    return "a.png"


@pytest.mark.parametrize(
    ("inside", "outside", "bits", "kind", "chunks"),
    [
        *[([0], [1], bits, 0, {"tRNS": b"\0\1"}) for bits in (1, 2, 4, 8, 16)],
        ([0] * 3, [1, 2, 3], 8, 2, {"tRNS": b"\0\1\0\2\0\3"}),
        ([0] * 3, [1, 2, 3], 16, 2, {"tRNS": b"\0\1\0\2\0\3"}),
        ([0], [1], 2, 3, {"PLTE": bytes(6), "tRNS": b"\xff\0"}),
        ([1], [0], 8, 3, {"PLTE": bytes(6), "tRNS": b"\0\x80"}),
        ([0, 200], [0, 0], 8, 4, {}),
        ([0, 200], [9, 0], 16, 4, {}),
        ([0, 0, 0, 200], [9, 0, 0, 0], 16, 6, {}),
    ],
)
def test_black_on_clear_in_every_mode(inside, outside, bits, kind, chunks):
    file = write_png(np.where(SPOT[..., None], inside, outside), bits, kind, **chunks)
    assert (chosen(file) == SPOT).all() and (chosen(file, "#000000") == SPOT).all()


def test_small_labels_survive_in_16_bit_colour():
    assert (chosen(write_png(SPOT[..., None] * [3, 3, 3], 16, 2), 3) == SPOT).all()


def test_a_palette_whose_first_colour_is_the_object():
    file = write_png(~SPOT, 8, 3, PLTE=b"\xff\0\0\0\0\0")
    assert (chosen(file, "#ff0000") == SPOT).all() and (chosen(file, 1) == ~SPOT).all()
    with pytest.warns(UserWarning, match="give labels"):
        assert (chosen(file) == SPOT).all()


@pytest.mark.parametrize(
    ("mode", "compression", "tags"),
    [
        *[("1", name, {}) for name in ("group3", "group4", "tiff_ccitt", "tiff_lzw")],
        ("1", "group3", {292: 1}),
        ("1", "group4", {266: 2}),
        *[(mode, "tiff_lzw", {317: 2}) for mode in ("L", "I;16", "I", "RGB")],
        ("F", "tiff_lzw", {317: 3}),
        ("F", "tiff_adobe_deflate", {317: 3}),
        ("P", "tiff_lzw", {}),
    ],
)
def test_compressed_stacks(mode, compression, tags):
    levels = np.random.default_rng(0).integers(0, 255, (3, 21, 13), np.uint8)
    pages = [PIL.Image.fromarray(page).convert(mode) for page in levels]
    options = {"compression": compression, "tiffinfo": tags | {278: 8}}
    pages[0].save("a.tif", save_all=True, append_images=pages[1:], **options)
    expected = np.array(pages).reshape(3, 21, 13, -1)
    assert (expected == images.read("a.tif").samples.T).all()


@pytest.mark.parametrize(
    ("flavour", "axes"), [("imagej", "TZCYX"), ("ome", "CTZYX"), ("", "ZCTXY")]
)
def test_hyperstacks(flavour, axes):
    stack = np.random.default_rng(0).integers(0, 9, (2, 5, 6, 7, 8), np.uint8)  # TZCYX
    stored = stack.transpose(["TZCYX".index(axis) for axis in axes])
    tifffile.imwrite(
        "a.tif", stored, metadata={"axes": axes}, **({flavour: True} if flavour else {})
    )
    assert (chosen("a.tif", 3, channel=4, frame=1) == (stack[1, :, 4] == 3)).all()
    assert volume("a.tif", channel=4, frame=1, labels=3) == (stack[1, :, 4] == 3).sum()
    refused("6 channels", volume, "a.tif", frame=0)
    refused("no frame 2", volume, "a.tif", channel=0, frame=2)


def test_planes_of_colours_or_slices():
    planes = SPOT * np.array([255, 0, 255], np.uint8)[:, None, None]
    tifffile.imwrite("plain.tif", planes, photometric="rgb", planarconfig=2, metadata=None)
    assert volume("plain.tif") == volume("plain.tif", labels="#ff00ff") == 24
    tifffile.imwrite("a.tif", planes, photometric="rgb", planarconfig=2)
    assert volume("a.tif", labels="#ff00ff") == volume("a.tif", channel=2) == 24
    with pytest.warns(UserWarning, match="taken as slices"):
        assert volume("a.tif") == 48


def test_every_page_is_read_or_the_file_is_refused():
    with tifffile.TiffWriter("a.tif") as tiff:
        for n, compression in enumerate([None, "zlib", None, "zlib", None]):
            tiff.write(SPOT * np.uint8(n), compression=compression, metadata=None)
    assert chosen("a.tif", 3).sum(axis=(1, 2)).tolist() == [0, 0, 0, 24, 0]
    tifffile.imwrite("a.tif", np.ones((7, 7), np.uint8), append=True, metadata=None)
    refused("separate images", volume, "a.tif")
    with tifffile.TiffWriter("b.tif", ome=True) as tiff:
        tiff.write(SPOT * np.uint8(1)), tiff.write(SPOT * np.uint8(2))
    refused("2 separate images", volume, "b.tif")
    frames = [PIL.Image.fromarray(np.uint8(page) * 255) for page in (SPOT, ~SPOT)]
    frames[0].save("a.png", save_all=True, append_images=frames[1:])
    refused("2 time points", volume, "a.png")
    assert volume("a.png", frame=1) == 56


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(orientation):
    tags = [(274, "H", 1, orientation)]
    tifffile.imwrite("a.tif", SPOT * np.uint8(255), extratags=tags, compression="zlib")
    assert np.array_equal(chosen("a.tif"), np.asarray(PIL.Image.open("a.tif")) > 0)


def test_white_is_zero_and_foreign_colours():
    tifffile.imwrite("a.tif", SPOT, photometric="miniswhite")
    assert (chosen("a.tif", "#000000") == SPOT).all() and (chosen("a.tif") == SPOT).all()
    PIL.Image.fromarray(SPOT).convert("CMYK").save("b.tif")
    refused("SEPARATED colours", volume, "b.tif")


def test_a_micrograph_in_centimetres_keeps_its_scale():
    tifffile.imwrite("a.tif", SPOT, resolution=(1e5, 5e4), resolutionunit="centimeter")
    assert images.read("a.tif").pixel_size == ("1e-05 cm", "2e-05 cm")


def test_a_missing_extra_is_named_with_a_command_that_works_in_any_folder(monkeypatch):
    tifffile.imwrite("a.tif", SPOT * np.uint8(255))
    monkeypatch.setitem(sys.modules, "tifffile", None)
    assert install_hint("geometry") in str(refused("needs tifffile", volume, "a.tif"))
