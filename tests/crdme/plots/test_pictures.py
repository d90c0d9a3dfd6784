import numpy as np
import PIL.Image
import pytest

import crdme
from tests.helpers import annihilation, binding, model, refused

UNITS = {"length": "um", "time": "s"}


@pytest.fixture(scope="module")
def result():
    built = model(crdme.Ball(4), {"_A": 3000, "B": 50}, diffusion=1, units=UNITS)
    return crdme.simulate(built, times=[0, 1, 2], h=1, runs=4, seed=1, record=True)


def test_counts_have_bands_units_and_every_name(result):
    (axes,) = crdme.plot(result, output="p.svg").axes
    assert axes.get_xlabel() == "time (s)" and len(axes.collections) == 2
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["_A", "B"]


def test_a_slice_shows_density_and_the_outline(result):
    axes = crdme.plot(result, "slice", species="_A", axis="y", at="500 nm", time=1).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x (µm)", "z (µm)")
    picture = axes.images[0].get_array()
    assert picture.mask[0, 0] and picture[2:6, 2:6].mean() == pytest.approx(
        3000 / result.attrs["volume"], rel=0.15
    )
    assert np.linalg.norm(axes.collections[0].get_paths()[0].vertices, axis=1) == pytest.approx(
        4, abs=0.3
    )


def test_a_projection_holds_every_molecule(result):
    assert crdme.plot(result.isel(run=0), "projection").axes[0].images[0].get_array().sum() == 3000


def test_an_animation_has_every_frame(result):
    crdme.plot(result, "animation", output="p.gif")
    with PIL.Image.open("p.gif") as image:
        assert image.n_frames == 3


def test_positions_are_binned():
    positions = crdme.bd.simulate(model([10, 10], {"A": 900}), 1e-6, method="exact", record=True)
    image = crdme.plot(positions, "slice").axes[0].images[0]
    assert image.get_array().mean() == pytest.approx(9, rel=0.1)


def test_the_unbinding_map():
    picture = crdme.plot(crdme.audit(binding([50] * 3), 2.5)).axes[0].images[0].get_array()
    assert picture[10, :3].tolist() == pytest.approx([17.3 * 0.359375, 17.3 * 0.890625, 17.3])


def test_convergence_is_log_log_and_text_is_never_a_formula():
    study = crdme.converge(annihilation([40, 40]), [10, 5, 2.5], compare="rdme")
    left, right = crdme.plot(study.assign_attrs(observable=r"$\broken{$"), output="p.png").axes
    assert (right.get_xscale(), right.get_yscale()) == ("log", "log")
    assert left.get_ylabel() == r"$\broken{$"


def test_refusals(result):
    refused("did you mean 'slice'", crdme.plot, result, "slise")
    refused("unknown species", crdme.plot, result, species="Z")
    refused("outside", crdme.plot, result, "slice", at=9)
    refused("no frames", crdme.plot, result.drop_dims("record_time"), "slice")
    refused("must end in .gif", crdme.plot, result, "animation", output="p.png")
