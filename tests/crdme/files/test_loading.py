"""Model files as people save them."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import crdme
from crdme.model.model import resolved_of
from tests.helpers import EXAMPLES, refused
from tests.net_files import net

TEXT = (
    (EXAMPLES / "cube.toml").read_text("utf-8").replace("diffusion = 1e6", 'diffusion = "1 µm²/s"')
)


def load(data):
    Path("m.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return crdme.load("m.toml")


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(encoding, ending):
    found = load(TEXT.replace("\n", ending).encode(encoding))
    assert (
        resolved_of(found).description
        == resolved_of(crdme.load(EXAMPLES / "cube.toml")).description
    )


def test_typeset_quotes():
    assert load(TEXT.replace('"nm"', "“nm”")) == load(TEXT)


def test_all_errors_come_together_with_the_file_and_the_keys():
    text = (
        TEXT.replace("off_rate", "of_rate")
        .replace("initial = 125", "initial = -1")
        .replace("t_end", "tend")
    )
    message = str(refused("m.toml: 3 errors", load, text))
    for part in "did you mean 'off_rate'", "species.C.initial", "did you mean 't_end'":
        assert part in message


@pytest.mark.parametrize(
    ("data", "match"),
    [
        (TEXT.replace("radius = 10", "radius = 10 nm"), "goes in quotes"),
        ("", "domain: is required"),
        ("a = " + "[" * 5000, "nested too deeply"),
        (bytes(range(256)), "m.toml"),
    ],
    ids=["unquoted", "empty", "deep", "binary"],
)
def test_bad_files(data, match):
    refused(match, load, data)


def test_missing_and_huge_files():
    refused("cannot read", crdme.load, "none.toml")
    with open("big.toml", "wb") as file:
        file.truncate(60_000_000)
    refused("limit", crdme.load, "big.toml")


def test_parameters():
    path = EXAMPLES / "tethers.toml"
    assert (
        resolved_of(crdme.load(path, parameters={"reach": "0.02 um"})).steps[0].kernel.radius == 20
    )
    refused("did you mean 'reach'", crdme.load, path, parameters={"raech": 1})


@pytest.mark.parametrize("density", ['"d.tif"', '{ file = "d.tif", frame = 0 }'])
@pytest.mark.parametrize(
    "use",
    [
        "species.S1 = { diffusion = 0, initial = START }",
        "species.S1 = { diffusion = 0, initial = [{ count = 0 }, START] }",
        "species.S1 = { diffusion = 0 }\nevents = [{ at = 0.5, add = { S1 = START } }]",
        "species.S1 = { diffusion = 0 }\nevents = [{ at = 0.5, add = { S1 = [START] } }]",
        'network = { file = "m.net", species = [{ match = "*", diffusion = 0, initial = START }] }',
    ],
    ids=["start", "starts", "event", "event's starts", "pattern"],
)
def test_a_density_is_sought_beside_the_model_file(use, density):
    Path("far").mkdir()
    tifffile.imwrite("far/d.tif", np.array([[1, 0], [1, 0]], np.uint8))
    net(["A() 0"], ["1 0 0"], path="far/m.net")
    Path("far/m.toml").write_text(
        'units = { length = "um", time = "s" }\n'
        "domain.size = [1, 1]\nregions.left.size = [0.5, 1]\n"
        + use.replace("START", f"{{ count = 100, density = {density} }}")
    )
    result = crdme.mean_field(crdme.load("far/m.toml"), times=[1], h=0.25, by_region=True)
    assert result["region_counts"].sel(region="left").item() == pytest.approx(100)


def test_a_key_that_looks_like_a_line_number_is_not_taken_for_one(tmp_path):
    path = tmp_path / "m.toml"
    path.write_text('["line 999"]\n["line 999"]\n')
    with pytest.raises(crdme.ModelError, match=r"(?s)at line 2.*\n  \["):
        crdme.load(path)
