"""Pictures in three dimensions, and of a model's geometry."""

import base64
import io
import re
import shutil
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import xarray as xr

import crdme
from crdme.model.model import resolved_of
from crdme.model.sketch import sketch_of
from crdme.plots.scene import Scene
from tests.helpers import EXAMPLES, ROOT, model, refused

NAME = "<b>in</b> $x$ </script><i>"
CELL = model(
    crdme.Ball(4),
    {"A": {"initial": {"count": 300, "region": NAME}}, "B": 40},
    diffusion=1,
    regions={NAME: crdme.Ball(1.5, center=[1, 0, 0])},
    units={"length": "um", "time": "s"},
)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("results") / "r.nc"
    crdme.simulate(CELL, times=[0, 1, 9], h=0.5, runs=2, seed=1, record=True, output=path)
    return path


def radii(points, centre=0):
    return np.linalg.norm(np.reshape(points, (-1, 3)) - centre, axis=1)


def test_the_walls_are_where_the_model_has_them_and_each_molecule_is_a_dot_within(file):
    scene = Scene(xr.load_dataset(file), None, [0, 2])
    outer, inner = scene.walls
    assert abs(radii(outer.facets) - 4).max() < 0.15 and inner.name == NAME
    assert abs(radii(inner.facets, [1, 0, 0]) - 1.5).max() < 0.15
    (first, others), (last, _) = scene.dots(0), scene.dots(2)
    assert (len(first), len(others)) == (300, 40)
    assert radii(first, [1, 0, 0]).max() < 2 and 3.5 < radii(last).max() < 4.4


def test_a_still_and_an_animation(file, cli):
    assert cli("plot", file, "--kind", "3d", "--time", "1 s")[0] == 0
    assert cli("plot", file, "--kind", "3d", "-o", "p.gif")[0] == 0
    with PIL.Image.open("r-3d.png") as still, PIL.Image.open("p.gif") as animation:
        assert animation.n_frames == 3 and (np.array(still.convert("L")) < 250).mean() > 0.2
    assert crdme.plot(file, "3d", time=1).get_suptitle() == "t = 1 s, run 0"


@pytest.mark.parametrize("method", ["mean-field", "bd"])
def test_many_molecules_share_a_dot(method):
    built = model([2, 1, 1], {"A": 50_000}, diffusion=1)
    if method == "bd":
        result = crdme.bd.simulate(built, times=[0], method="exact", record=True)
    else:
        result = crdme.mean_field(built, times=[0, 1], h=0.5, record=True)
    scene = Scene(result, None, [0])
    assert scene.is_box and scene.clouds[0].label == "A (a dot is 10)"
    assert len(scene.dots(0)[0]) == 5000 and crdme.plot(result, "3d", output="p.png").axes


def test_refusals(file):
    flat = crdme.simulate(model([1, 1], {"A": 1}, diffusion=1), 1, h=1, record=[1])
    refused("three dimensions", crdme.plot, flat, "3d")
    refused("no frames", crdme.plot, flat.drop_dims("record_time"), "3d")
    refused(".png or .gif or .html", crdme.plot, file, "3d", output="p.mp4")
    refused("drawn from a model", crdme.plot, file, "geometry")
    refused("run it and draw the result", crdme.plot, CELL, "slice")


def test_a_result_of_the_first_release_is_drawn():
    for path in (ROOT / "tests/data/released").glob("*.nc"):
        result = xr.load_dataset(path)
        if "record_time" in result.dims and result.sizes.get("axis", 2 + ("z" in result)) == 3:
            assert crdme.plot(path, "3d").axes
        elif "record_time" in result.dims:
            refused("three dimensions", crdme.plot, path, "3d")


@pytest.mark.parametrize("name", ["cell", "frap", "cube"])
def test_a_model_shows_its_geometry_in_a_notebook(name):
    page = crdme.load(EXAMPLES / f"{name}.toml")._repr_html_()
    data = base64.b64decode(re.search('base64,([^"]+)', page)[1])
    assert (
        np.ptp(np.array(PIL.Image.open(io.BytesIO(data)).convert("L"))) > 200 and "<table>" in page
    )


def test_a_models_membrane_is_the_part_within_its_region():
    top = crdme.Box([4, 4, 1], origin=[-2, -2, 0.5])
    membranes = {"cap": crdme.Membrane(within="top")}
    built = model(crdme.Ball(1), {"A": 1}, regions={"top": top}, membranes=membranes)
    cap = sketch_of(resolved_of(built)).stage().walls[0].facets
    area = np.linalg.norm(np.cross(cap[:, 1] - cap[:, 0], cap[:, 2] - cap[:, 0]), axis=1).sum() / 2
    assert area == pytest.approx(np.pi, rel=0.03) and radii(cap) == pytest.approx(1, abs=0.01)


@pytest.fixture
def browser():
    """It resolves no host, so the page must hold all that it needs."""
    webdriver = pytest.importorskip("selenium.webdriver")
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = "headless", "no-sandbox", "use-angle=swiftshader", "enable-unsafe-swiftshader"
    for flag in (*flags, "window-size=900,700", "host-resolver-rules=MAP * ~NOTFOUND"):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.mark.slow
def test_the_page_turns_and_slides_in_a_browser_and_names_stay_text(file, browser):
    from selenium.webdriver import ActionChains
    from selenium.webdriver.support.wait import WebDriverWait

    def value(expression):
        return browser.execute_script(
            f"const p = document.querySelector('.js-plotly-plot'); return {expression}"
        )

    def wait(expression):
        WebDriverWait(browser, 120).until(lambda _: value(expression))

    crdme.plot(file, output="p.html")
    browser.get(Path("p.html").absolute().as_uri())
    wait("p?._fullLayout?.scene?._scene && document.querySelector('.slider-rail-touch-rect')")
    assert value("[...p.querySelectorAll('.legendtext')].map(t => t.textContent)") == [
        "A",
        "B",
        "walls",
        NAME,
    ]
    assert value("performance.getEntriesByType('resource').length") == 0
    pixels = np.array(PIL.Image.open(io.BytesIO(browser.get_screenshot_as_png())).convert("RGB"))
    assert (abs(pixels[:, :600] - np.array([31, 119, 180])).sum(axis=2) < 60).sum() > 300

    eye, spread = "p._fullLayout.scene._scene.getCamera().eye.x", "Math.min(...p._fullData[0].x)"
    before, mouse = value(eye), ActionChains(browser)
    mouse.click_and_hold(value("p.querySelector('#scene canvas')")).move_by_offset(60, 0)
    mouse.move_by_offset(60, 0).release().perform()
    wait(f"Math.abs({eye} - ({before})) > 0.2")

    assert value(spread) < -2
    rail = value("p.querySelector('.slider-rail-touch-rect')")
    mouse.move_to_element_with_offset(rail, 15 - rail.rect["width"] / 2, 0).click().perform()
    wait(f"{spread} > -1")
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]
