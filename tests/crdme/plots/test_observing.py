"""Observables, maps, profiles, smoothing and means over time, in pictures and exports."""

import base64
import csv
import io
import re

import numpy as np
import PIL.Image
import pytest
from matplotlib.collections import LineCollection
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import crdme
from crdme import Ball, Box, Cylinder, Membrane, Reaction, Union
from crdme.drawing.perspective import Perspective
from crdme.plots.scene import Scene
from tests.helpers import model, refused

UNITS = {"length": "um", "time": "s"}
CELL = model(
    Ball(2),
    {
        "A": 1000,
        "B": 0,
        "R": {"membrane": "wall", "diffusion": 0, "initial": {"count": 500, "region": "top"}},
        "S": {"membrane": "wall", "initial": 0},
    },
    Reaction("A -> B", rate="k"),
    diffusion=1,
    parameters={"k": 1},
    regions={"core": Ball(1), "top": Box([6, 6, 3], origin=[-3, -3, 1])},
    membranes={"wall": Membrane(), "envelope": Membrane("core")},
    observables={"total": "A + B", "inner": {"sum": "2 A", "region": "core"}, "skin": "R + S"},
    units=UNITS,
)
EVEN = 1000 / (32 / 3 * np.pi)
GIVEN = {"times": [0, 1, 2], "h": 0.25, "record": True, "by_region": True}


@pytest.fixture(scope="module")
def result():
    return crdme.mean_field(CELL, **GIVEN)


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


def heights(line):
    return np.asarray(line.get_ydata())


def picture(figure):
    return figure.axes[0].images[0].get_array()


def test_an_observable_is_drawn_in_the_regions_where_it_has_a_count(result):
    whole, core, top = crdme.plot(result, species=["total", "inner"]).axes
    assert heights(whole.lines[0]) == pytest.approx(1000)
    assert heights(core.lines[0]) == pytest.approx(125, rel=0.01) and len(top.lines) == 1
    assert heights(core.lines[1]) == pytest.approx(250 * np.exp([0, -1, -2]), rel=0.01)
    assert texts(crdme.plot(result).legends[0])[:4] == ["total", "inner", "skin", "A"]
    assert texts(crdme.plot(result.sel(species=["B"])).legends[0]) == ["B"]
    assert texts(crdme.plot(result.sel(observable="skin")).legends[0])[:2] == ["skin", "A"]


def test_an_observable_of_a_sweep_is_averaged_over_a_span():
    swept = crdme.sweep(CELL, {"k": [1, 2]}, method="mean-field", times=[0, 1, 2], h=1)
    figure = crdme.plot(swept, species="inner", time=(1, 2))
    decayed = np.exp(-np.outer([1, 2], [1, 2])).mean(axis=1)
    assert heights(figure.axes[0].lines[0]) == pytest.approx(250 * decayed, rel=0.02)
    assert "mean over t = 1 to 2 s" in figure.get_suptitle()


def test_a_slice_of_an_observable_is_its_concentration_within_its_region(result):
    inner = picture(crdme.plot(result, "slice", species="inner", time=("0 s", "1000 ms")))
    assert inner.compressed() == pytest.approx(EVEN * (1 + np.exp(-1)), rel=0.01)
    assert inner.count() * 0.25**2 == pytest.approx(np.pi, rel=0.15)


def test_a_slice_draws_every_membrane(result):
    figure = crdme.plot(result, "slice", species="A", at=0.6)
    curves = [each for each in figure.axes[0].collections if isinstance(each, LineCollection)]
    for curve, radius in zip(curves, (2, 1), strict=True):
        radii = np.linalg.norm(curve.get_segments(), axis=-1)
        assert radii == pytest.approx((radius**2 - 0.625**2) ** 0.5, abs=0.01)
    assert texts(figure.legends[0]) == ["wall", "envelope"]


def test_in_3d_each_membrane_has_its_own_colour_in_the_legend(result):
    legend = crdme.plot(result, "3d", species=["total", "skin"], time=(0, 2)).legends[0]
    colors = dict(zip(texts(legend), legend.legend_handles))
    assert colors["wall"].get_facecolor() != colors["envelope"].get_facecolor()


def test_a_slice_says_what_it_is_and_has_a_molar_scale_for_volumes_alone(result):
    figure = crdme.plot(result, "slice", species=["total", "skin"], at=0.1)
    figure.draw_without_rendering()
    assert "slice at z = " in figure.get_suptitle()
    volume, membrane = (axes.images[0] for axes in figure.axes[:2])
    (molar,) = volume.colorbar.ax.child_axes
    assert molar.get_ylabel() == "nM" and not membrane.colorbar.ax.child_axes
    assert molar.get_ylim() == pytest.approx(np.divide(volume.get_clim(), 0.602214076))


def test_a_picture_in_space_tells_of_membrane_species_that_it_has_no_colour_for():
    species = {name: {"membrane": "wall", "initial": 10} for name in "PQRST"}
    crowded = model(Ball(2), species, diffusion=1, membranes={"wall": Membrane()})
    result = crdme.mean_field(crowded, times=[0], h=1, record=True)
    assert Scene(result, None, [0]).title(0).endswith("the first 4 of 5 on membranes")
    refused("room for 4", Scene, result, np.array(list(species)), [0])


def test_a_profile_has_a_panel_for_volumes_and_one_for_membranes(result):
    figure = crdme.plot(result, "profile", species=["total", "skin"], axis="z", compare=result)
    volume, membrane = figure.axes
    assert heights(volume.lines[0]) == pytest.approx(EVEN, rel=0.01)
    assert volume.child_axes[0].get_ylabel() == "nM" and volume.get_ylabel() == "molecules/µm³"
    assert membrane.get_xlabel() == "z (µm), in slabs averaged over x and y"
    z, density = membrane.lines[0].get_xdata(), heights(membrane.lines[0])
    assert density == pytest.approx(np.where(z > 1, 500 / (4 * np.pi), 0), abs=1.5)
    assert heights(membrane.lines[1]) == pytest.approx(density)
    by_distance = crdme.plot(result, "profile", species="A", center=[0, 0, "1 um"])
    assert by_distance.axes[0].get_xlabel() == "distance from (0, 0, 1) (µm)"


@pytest.mark.parametrize("axis", [None, "x"])
def test_a_cap_takes_its_share_of_a_spheres_map(result, axis):
    shown = picture(crdme.plot(result, "map", species="skin", axis=axis, smooth=0)).compressed()
    assert shown.mean() == pytest.approx(500 / (16 * np.pi), rel=0.02)
    assert (shown > 20).mean() == pytest.approx(0.25, abs=0.01)


def test_a_map_and_a_picture_in_space_face_a_cap():
    result = on_the_wall(Ball(1), Ball(0.5, center=[-1, 0, 0]))
    covered = picture(crdme.plot(result, "map", smooth=0)) > 0
    assert covered[100, 200] and not covered[:, :100].any() and not covered[:, 300:].any()
    assert Perspective(Scene(result, None, [0])).camera[2] @ [-1, 0, 0] > 0.8


def on_the_wall(domain, patch):
    keys = {"membrane": "wall", "initial": {"count": 1000, "region": "patch"}}
    built = model(domain, {"R": keys}, regions={"patch": patch}, membranes={"wall": Membrane()})
    return crdme.mean_field(built, times=[0], h=0.25, record=True)


def test_a_capsule_is_unrolled_along_its_length():
    ends = [Ball(0.5, center=[0, y, 0]) for y in (0, 3)]
    capsule = Union([Cylinder([0, 0, 0], [0, 3, 0], 0.5), *ends])
    figure = crdme.plot(
        on_the_wall(capsule, Box([2, 2, 2], origin=[-1, -1.5, -1])), "map", smooth=0
    )
    covered = picture(figure) > 100
    assert figure.axes[0].get_xlabel() == "y" and covered.mean() == pytest.approx(0.25, abs=0.01)
    assert covered[:, :95].all() and not covered[:, 105:].any()


def test_a_map_is_of_equal_area_on_a_shape_that_is_not_round():
    result = on_the_wall(Box([3, 2, 1]), Box([1, 2, 0.5], origin=[1, 0, 0.75]))
    covered = picture(crdme.plot(result, "map", smooth=0)).compressed() > 0
    assert covered.mean() == pytest.approx(2.5 / 22, rel=0.06)


def test_what_has_no_map_is_refused(result):
    refused("not on a membrane", crdme.plot, result, "map", species="total")
    with pytest.warns(UserWarning, match="2 disconnected pieces"):
        apart = on_the_wall(Union([Ball(1), Ball(1, center=[3, 0, 0])]), Ball(2))
    refused("not closed like a sphere", crdme.plot, apart, "map")


@pytest.mark.parametrize("other", [Ball(1, center=[2.3, 0, 0]), Ball(0.4, center=[2, 0, 0])])
def test_pieces_that_fill_the_view_about_once_have_no_map(other):
    with pytest.warns(UserWarning, match="2 disconnected pieces"):
        apart = on_the_wall(Union([Ball(1), other]), Ball(2))
    refused("not closed like a sphere", crdme.plot, apart, "map")


def test_a_sparse_slice_is_legible_with_no_options():
    built = model(Ball(1), {"A": 2000}, diffusion=1, units=UNITS)
    sparse = crdme.simulate(built, times=[0], h=0.04, record=True, seed=1)
    figure, raw = crdme.plot(sparse, "slice"), picture(crdme.plot(sparse, "slice", smooth=0))
    shown = picture(figure).compressed() / (2000 / (4 / 3 * np.pi))
    assert (
        (raw > 0).mean() < 0.06 and shown.std() < 0.4 and shown.mean() == pytest.approx(1, abs=0.2)
    )
    assert re.fullmatch(r"A, smoothed by 0\.\d+ µm", figure.axes[0].get_title())
    assert crdme.plot(sparse, "slice", smooth="200 nm").axes[0].get_title().endswith("0.2 µm")


def test_the_fields_of_a_hybrid_run_are_drawn_and_exported_as_they_are():
    given = {"method": "hybrid", "continuous": ["A", "B"], "dt": 0.5, "seed": 1}
    hybrid = crdme.simulate(CELL, times=[0, 1], h=0.5, record=True, **given)
    figure = crdme.plot(hybrid, "slice", species="A")
    assert picture(figure).compressed() == pytest.approx(EVEN / np.e, rel=0.02)
    assert figure.axes[0].get_title() == "A"
    assert len(Scene(hybrid, "total", [1]).dots(1)[0]) == 1000
    crdme.export(hybrid, "r.csv")
    assert np.genfromtxt("r.csv", delimiter=",", names=True)["A"][1] % 1 > 0


def test_many_species_are_cut_to_the_most_numerous_and_say_so():
    species = {f"S{n}": {"initial": n, "display_name": f"egfr({'l,' * 60}{n})"} for n in range(356)}
    many = crdme.mean_field(model([1, 1], species), times=[0], h=1, record=True)
    figure = crdme.plot(many, output="p.png")
    labels = texts(figure.legends[0])
    assert [label.split(":")[0] for label in labels] == [f"S{n}" for n in range(344, 356)]
    assert max(map(len, labels)) < 50 and "12 most numerous of 356" in figure.axes[0].get_title()
    by_name = crdme.plot(many, "slice", species=species["S7"]["display_name"])
    assert picture(by_name).item() == pytest.approx(7)


def test_an_animation_plays_in_a_notebook(result):
    page = crdme.plot(result, "animation", species="A", time=(1, 2))._repr_html_()
    with PIL.Image.open(io.BytesIO(base64.b64decode(re.search('base64,([^"]+)', page)[1]))) as gif:
        assert gif.n_frames == 2


def test_observables_are_exported(result):
    crdme.export(result, "r.csv")
    with open("r.csv", newline="", encoding="utf-8") as file:
        row = next(csv.DictReader(file))
    assert float(row["total"]) == pytest.approx(1000) and "inner in top" not in row
    assert float(row["inner"]) == pytest.approx(2 * float(row["total in core"]))
    crdme.export(result, "r.pvd")
    reader = vtkXMLImageDataReader()
    reader.SetFileName("r_frames/00000.vti")
    reader.Update()
    inner = vtk_to_numpy(reader.GetOutput().GetCellData().GetArray("inner"))
    assert inner.sum() == pytest.approx(float(row["inner"]), rel=0.01)


def test_refusals(result):
    refused("none from 5 to 6", crdme.plot, result, "slice", time=(5, 6))
    refused("a start and an end", crdme.plot, result, "slice", time=(2, 1))
    refused("smooth: must be a length", crdme.plot, result, "slice", smooth=-1)
    refused('smooth: is for .* not for "counts"', crdme.plot, result, smooth=1)
    refused('center: is for "profile"', crdme.plot, result, "slice", center=[0, 0, 0])
    refused("unknown species or observable", crdme.plot, result, species="totle")
