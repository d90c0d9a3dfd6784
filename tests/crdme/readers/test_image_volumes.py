"""Volumes from microscopes and segmentation tools: their scales, backgrounds and refusals."""

import pickle
import struct
import sys
from pathlib import Path

import mrcfile
import nrrd
import numpy as np
import PIL.Image
import pytest
import tifffile

import crdme
from crdme.model.model import resolved_of
from crdme.readers import images
from tests.helpers import refused

LABELS = np.zeros((12, 40, 50), np.uint8)  # [z, y, x]
LABELS[2:10, 5:35, 5:45] = 1
LABELS[4:8, 10:20, 10:20] = 2
CELL, NUCLEUS = 48, 2  # µm³, with voxels of 0.1 × 0.1 × 0.5 µm


def domain(file, **keys):
    built = crdme.Model(
        crdme.Image(file, **keys),
        [crdme.Species("A", diffusion=1, initial=1)],
        units={"length": "um", "time": "s"},
    )
    return resolved_of(built)


def assert_is_the_cell(file, nucleus=2, **keys):
    whole = domain(file, **keys)
    np.testing.assert_allclose(whole.high - whole.low, [5, 4, 6], rtol=1e-6)
    assert whole.volume() == pytest.approx(CELL)
    assert domain(file, labels=nucleus, **keys).volume() == pytest.approx(NUCLEUS)


def write_imagej(pixels, per_unit=10, **metadata):
    metadata = {"axes": "ZYX", "unit": "um"} | metadata
    tifffile.imwrite("a.tif", pixels, imagej=True, resolution=(per_unit,) * 2, metadata=metadata)
    return "a.tif"


def test_imagejs_signed_values_are_those_that_it_shows():
    stored = LABELS.astype(np.uint16) + 32768
    file = write_imagej(stored, spacing=0.5, cf=0, c0=-32768.0, c1=1.0)
    assert_is_the_cell(file)
    assert_is_the_cell(file, nucleus=32770)
    assert (images.grey(file).T == LABELS).all()


@pytest.mark.parametrize(("shift", "listed"), [(1, r"\[1, 2, 3\]"), (-1, r"\[-1, 0, 1\]")])
def test_a_background_that_is_not_zero_is_warned_of(shift, listed):
    np.save("a.npy", LABELS.astype(int) + shift)
    with pytest.warns(UserWarning, match=f"labels {listed}"):
        domain("a.npy", pixel_size=1)
    assert domain("a.npy", pixel_size=1, labels=2 + shift).volume() == 400


def test_a_drawing_on_white_is_warned_of():
    PIL.Image.fromarray(np.uint8(np.where(LABELS[5, ..., None], [255, 0, 0], 255))).save("a.png")
    with pytest.warns(UserWarning, match="#ff0000.*#ffffff.*every pixel is inside"):
        domain("a.png", pixel_size=1)


@pytest.mark.parametrize("red", [np.uint8([255, 0, 0]), [1.0, 0, 0], np.uint8([255, 0, 0, 255])])
def test_an_array_of_colours(red):
    np.save("a.npy", (LABELS[5, ..., None] > 0) * np.array(red))
    for keys in {"labels": "#ff0000"}, {"channel": 0}:
        assert domain("a.npy", pixel_size=0.1, **keys).volume() == pytest.approx(12)
    with pytest.warns(UserWarning, match="pixels wide. If it is a flat RGB picture"):
        domain("a.npy", pixel_size=0.1)
    np.save("b.npy", (LABELS[..., None] > 0) * np.array(red))
    assert domain("b.npy", pixel_size=[0.1, 0.1, 0.5]).volume() == pytest.approx(CELL)


def test_an_imagej_stack_with_no_spacing():
    with pytest.warns(UserWarning, match="no spacing between its slices.*1 um"):
        assert domain(write_imagej(LABELS)).volume() == pytest.approx(2 * CELL)
    assert_is_the_cell("a.tif", pixel_size=[0.1, 0.1, 0.5])
    for unit, per_unit in ("cm", 1e5), ("mm", 1e4), ("nm", 0.01):
        refused("pixel_size: is required", domain, write_imagej(LABELS, per_unit, unit=unit))
    flat = write_imagej(LABELS[5], 1e5, unit="cm", axes="YX")
    assert domain(flat).volume() == pytest.approx(12)


def test_bigtiff():
    sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.5, "axes": "ZYX"}
    tifffile.imwrite("a.ome.btf", LABELS, bigtiff=True, ome=True, metadata=sizes, compression="lzw")
    assert_is_the_cell("a.ome.btf")


TURNED = [[0.06, 0.08, 0], [-0.08, 0.06, 0], [0, 0, -0.5]]


@pytest.mark.parametrize(
    "header",
    [
        {"spacings": [0.1, 0.1, 0.5], "encoding": "raw"},
        {"spacings": [100, 100, 0.5], "units": ["nm", "nm", "microns"], "encoding": "ascii"},
        {"space dimension": 3, "space directions": TURNED, "space units": ["um"] * 3},
    ],
)
def test_nrrd(header):
    nrrd.write("a.nrrd", LABELS.T, header)
    assert_is_the_cell("a.nrrd")


def test_nrrd_layers_from_3d_slicer():
    header = {
        "space": "left-posterior-superior",
        "kinds": ["list", "domain", "domain", "domain"],
        "space directions": np.array([[np.nan] * 3, *TURNED]),
    }
    nrrd.write("a.seg.nrrd", np.stack([0 * LABELS.T, LABELS.T]), header)
    refused("2 channels", domain, "a.seg.nrrd")
    with pytest.warns(UserWarning, match="mean millimetres"):
        assert_is_the_cell("a.seg.nrrd", channel=1)


def test_nrrd_files_that_are_refused():
    Path("empty.nrrd").touch()
    refused("is empty", domain, "empty.nrrd")
    nrrd.write("bare.nrrd", LABELS.T)
    refused("pixel_size: is required", domain, "bare.nrrd")
    nrrd.write("a.nhdr", LABELS.T)
    refused("only a header", domain, "a.nhdr")
    sheared = {"space dimension": 3, "space directions": [[1, 0, 0], [1, 1, 0], [0, 0, 1]]}
    nrrd.write("sheared.nrrd", LABELS.T, sheared)
    refused("right angles", domain, "sheared.nrrd")
    nrrd.write("short.nrrd", LABELS.T, {"encoding": "raw"})
    Path("short.nrrd").write_bytes(Path("short.nrrd").read_bytes()[:-9])
    refused("cannot read", domain, "short.nrrd")


@pytest.mark.parametrize("dtype", [np.int8, np.uint16, np.float32])
def test_mrc(dtype):
    mrcfile.write("a.mrc", LABELS.astype(dtype), voxel_size=(1000, 1000, 5000))
    assert_is_the_cell("a.mrc")


def test_mrc_with_its_axes_in_another_order():
    with mrcfile.new("a.map", np.int8(LABELS.transpose(2, 0, 1))) as file:  # [x, z, y]
        file.header.mapc, file.header.mapr, file.header.maps = 2, 3, 1
        file.header.mx, file.header.my, file.header.mz = 50, 40, 12
        file.voxel_size = 1000, 1000, 5000
    assert_is_the_cell("a.map")


def test_mrc_bytes_above_127():
    mrcfile.write("a.rec", (LABELS * 100).view(np.int8), voxel_size=(1000, 1000, 5000))
    assert domain("a.rec", labels=200).volume() == pytest.approx(NUCLEUS)
    data = bytearray(Path("a.rec").read_bytes())
    data[152:160] = struct.pack("<ii", 1146047817, 0)  # IMOD's mark: the bytes are unsigned
    data[208:212] = bytes(4)  # its old files lack the format's own mark
    Path("b.rec").write_bytes(data)
    assert_is_the_cell("b.rec", nucleus=200)


def test_mrc_files_that_are_refused():
    for size in 0, 1:
        mrcfile.write(f"{size}.mrc", np.int8(LABELS), voxel_size=size)
        refused("pixel_size: is required", domain, f"{size}.mrc")
    Path("short.mrc").write_bytes(Path("1.mrc").read_bytes()[:-9])
    refused("cannot read", domain, "short.mrc")


def test_cellposes_file_is_refused_and_never_unpickled(monkeypatch):
    np.save("cell_seg.npy", {"masks": LABELS}, allow_pickle=True)
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("it was unpickled"))
    refused("Cellpose.*Export the masks", domain, "cell_seg.npy", pixel_size=1)
    np.save("plain_seg.npy", LABELS)
    assert_is_the_cell("plain_seg.npy", pixel_size=[0.1, 0.1, 0.5])


def test_zarr_is_refused():
    Path("a.ome.zarr/labels").mkdir(parents=True)
    Path("a.ome.zarr/labels/zarr.json").write_text("{}")
    for path in "a.ome.zarr", "a.ome.zarr/labels", "a.ome.zarr/labels/zarr.json":
        refused("Zarr store.*Export", domain, path, pixel_size=1)


@pytest.mark.parametrize(("module", "file"), [("nrrd", "a.nrrd"), ("mrcfile", "a.mrc")])
def test_a_missing_library_is_named(monkeypatch, module, file):
    Path(file).write_text("unread")
    monkeypatch.setitem(sys.modules, module, None)
    refused(f"needs {module}.*pip install", domain, file)
