"""Images and surfaces."""

from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import tifffile
import trimesh

import crdme
from tests.helpers import DATA, model, needs_data, refused


def meshed(shape, h):
    return crdme.discretize(model(shape, {"A": 1}, units={"length": "um", "time": "s"}), h)


@needs_data
@pytest.mark.parametrize(
    ("file", "options", "h", "volume"),
    [
        ("images/xito_neuron_labels.tiff", {"labels": [128]}, 0.25, 5184 * 0.16**2),
        ("images/xito_zstack.tiff", {"labels": [128, 255]}, 0.3, (22827 + 2299) * 0.16**3),
        ("images/sme_single-liver-cell.png", {"labels": 1, "pixel_size": 1}, 3.3, 481),
        ("meshes/sme_sphere.ply", {}, 20, 8.4252e6),
        ("meshes/spine_mushroom.stl", {}, 0.05, 0.27069),
    ],
)
def test_public_files(file, options, h, volume):
    kind = crdme.Image if file.startswith("images") else crdme.Surface
    assert meshed(kind(DATA / file, **options), h).volume == pytest.approx(volume, rel=5e-3)


def test_a_stacks_axes_and_pixel_sizes():
    stack = np.zeros((2, 3, 4), np.uint8)
    stack[1, 0, 2:] = 7
    metadata = {"spacing": 2.0, "unit": "um", "axes": "ZYX"}
    tifffile.imwrite("s.tif", stack, imagej=True, resolution=(2, 1), metadata=metadata)
    volumes = meshed(crdme.Image("s.tif"), [0.5, 1, 2]).voxel_volumes()
    assert volumes == pytest.approx(stack.T / 7)
    refused(r"label 3.*\[0, 7\]", crdme.Image, "s.tif", labels=[3])


def test_files_are_found_beside_the_model():
    Path("in").mkdir()
    pixels = np.zeros((6, 8, 3), np.uint8)
    pixels[1:4, 2:7, 0] = 255
    PIL.Image.fromarray(pixels).save("in/cell.png")
    np.save("in/cell.npy", pixels[..., 0])
    for file, label in ("cell.png", '"#ff0000"'), ("cell.npy", 255):
        domain = f'shape = "image"\nfile = "{file}"\nlabels = [{label}]\npixel_size = 2'
        Path("in/m.toml").write_text(f"[domain]\n{domain}\n[species]\nA = {{ diffusion = 1 }}")
        assert crdme.discretize(crdme.load("in/m.toml"), 1.3).volume == pytest.approx(60, rel=5e-3)
    refused("pixel_size: is required", model, crdme.Image("in/cell.png"), {"A": 1})


@pytest.mark.parametrize("suffix", ["stl", "obj", "ply", "off"])
def test_surfaces_with_repeated_vertices_and_turned_faces(suffix):
    ring = trimesh.creation.torus(3, 1)
    triangles = ring.triangles.copy()
    triangles[::3] = triangles[::3, ::-1]
    faces = np.arange(3 * len(triangles)).reshape(-1, 3)
    trimesh.Trimesh(triangles.reshape(-1, 3), faces, process=False).export(f"r.{suffix}")
    assert meshed(crdme.Surface(f"r.{suffix}", scale="2 um"), 1).volume == pytest.approx(
        8 * ring.volume, rel=2e-3
    )


def test_bad_files_are_refused():
    box = trimesh.creation.box()
    trimesh.Trimesh(box.vertices, box.faces[1:]).export("open.stl")
    refused("not a closed surface.*3 edges", crdme.Surface, "open.stl")
    for name, kind in ("x.tif", crdme.Image), ("x.npy", crdme.Image), ("x.ply", crdme.Surface):
        Path(name).write_text("not what it says")
        refused(name, kind, name)
