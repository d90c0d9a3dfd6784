"""Results that users have cut up, saved again or damaged."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pytest

import crdme
from tests.helpers import model, refused

BUILT = model(crdme.Ball(9), {"time": 30, "run": 20}, regions={"core": crdme.Ball(4)})
GIVEN = {"times": [0, 1e-6], "runs": 2, "seed": 1, "record": True}
CUTS = {
    "run": lambda r: r.isel(run=0),
    "dropped run": lambda r: r.isel(run=1, drop=True),
    "mean": lambda r: r.mean("run", keep_attrs=True),
    "species and time": lambda r: r.sel(species="run").isel(time=1, record_time=1),
    "transposed": lambda r: r.transpose(),
}


@pytest.fixture(scope="module")
def result():
    return crdme.simulate(BUILT, h=3, method="thinning", **GIVEN)


def table():
    with open("r.csv", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("name", CUTS)
def test_a_saved_selection_is_drawn_and_exported(name, result, cli):
    CUTS[name](result).to_netcdf("r.nc", engine="scipy" if name == "run" else "h5netcdf")
    for command in ["plot"], ["plot", "--kind", "slice"], ["export"], ["export", "-o", "r.pvd"]:
        code, _, errors = cli(*command, "r.nc")
        assert code == 0, errors
    assert (table()[-1][1], table()[-1][-1]) == ("1e-06", "20")


def test_a_selection_that_cannot_be_drawn_says_why(result):
    refused("cut along an axis", crdme.plot, result.isel(z=2), "slice")
    refused("no run left", crdme.plot, result.isel(run=[]))
    refused("no species left", crdme.export, result.sum("species", keep_attrs=True), "r.csv")
    refused("no frames", crdme.plot, result.drop_vars("voxel_counts"), "slice")


def test_no_two_columns_have_one_name(result):
    crdme.export(result, "r.csv")
    assert table()[0] == ["run", "time", "time (molecules)", "run (molecules)"]


@pytest.mark.parametrize(
    ("name", "commands"),
    [
        (
            "voxel_counts",
            [
                ["plot", "--kind", "slice"],
                ["plot", "--kind", "animation"],
                ["export", "-o", "r.pvd"],
            ],
        ),
        ("counts", [["plot"], ["export"]]),
    ],
)
def test_damage_in_a_file_is_told_in_a_line(name, commands, cli):
    crdme.simulate(BUILT, h=3, method="thinning", output="r.nc", **GIVEN)
    with h5py.File("r.nc") as file:
        stored = file[name].id
        chunk = stored.get_chunk_info(stored.get_num_chunks() - 1)
    data = bytearray(Path("r.nc").read_bytes())
    data[chunk.byte_offset + 8 : chunk.byte_offset + 12] = b"oops"
    Path("r.nc").write_bytes(data)
    for command in commands:
        code, _, errors = cli(*command, "r.nc")
        assert code == 2 and "cannot read r.nc: the file is damaged" in errors


def test_brownian_pictures_have_the_domains_outline():
    result = crdme.bd.simulate(BUILT, dt=1e-7, **GIVEN)
    (outline,) = crdme.plot(result, "slice", species="run").axes[0].collections
    radii = np.hypot(*outline.get_paths()[0].vertices.T)
    assert len(radii) > 50 and abs(radii - 9).max() < 0.1
