"""Building models, and the errors that name what is wrong."""

import math
from collections import ChainMap
from types import MappingProxyType

import numpy as np
import pytest

import crdme
from crdme import Box, Doi, Reaction, Species
from tests.helpers import binding, model, refused


@pytest.mark.parametrize("equation", ["2A -> C", "2 A → C", "A+A->C", "2*A --> C", " A  + A => C "])
def test_spellings_of_two_a(equation):
    assert Reaction(equation, kernel=Doi(1, 1)) == Reaction("A + A -> C", kernel=Doi(1, 1))


@pytest.mark.parametrize("equation", ["A <=> ∅", "A ⇌ 0", "A<->"])
def test_spellings_of_arrows_and_nothing(equation):
    assert Reaction(equation, rate=1, off_rate=1).equation == "A <-> 0"


@pytest.mark.parametrize("bad", [math.nan, math.inf, -1, True, "fast", [1]])
def test_bad_numbers(bad):
    refused("diffusion", model, [1, 1], {"A": 1}, diffusion=bad)
    refused("rate", lambda: model([1, 1], {"A": 1}, Reaction("A -> 0", rate=bad)))
    refused("size", lambda: model([1, bad], {"A": 1}))
    refused("initial", model, [1, 1], {"A": bad})
    refused("t_end", crdme.simulate, binding([20, 20]), bad, h=5)
    refused("h", crdme.discretize, binding([20, 20]), bad)


@pytest.mark.parametrize(
    ("match", "build"),
    [
        ("third order.*intermediate", lambda: Reaction("A + B + C -> D", rate=1)),
        (
            "unknown species 'Bb'; did you mean 'B'",
            lambda: model([9, 9], {"B": 1}, Reaction("Bb -> 0", rate=1)),
        ),
        ("did you mean 'diffusion'", lambda: Species("A", difusion=1)),
        ("did you mean 'periodic'", lambda: Box([1, 1], boundary="periodc")),
        ("needs off_rate", lambda: Reaction("A + B <-> C", kernel=Doi(1, 1))),
        ("only one of", lambda: Reaction("A + B <-> C", kernel=Doi(1, 1), kd=1, off_rate=1)),
        ("through a kernel", lambda: Reaction("A + B -> C", rate=1)),
        ("between 0 and 1", lambda: crdme.Line(1.5)),
        (
            "outside the domain",
            lambda: model([9, 9], {"A": {"initial": {"count": 1, "at": [9.1, 0]}}}),
        ),
        ("whole number", lambda: model([9, 9], {"A": 1.5})),
        ("limit", lambda: crdme.simulate(model([9, 9], {"A": 10**9}), t_end=1, h=3)),
        ("unknown region", lambda: model([9, 9], {"A": {"region": "nucleus"}})),
        ("defined 2 times", lambda: crdme.Model(Box([1, 1]), [Species("A", diffusion=1)] * 2)),
    ],
)
def test_errors_name_their_cause(match, build):
    refused(match, build)


def test_shapes_nest_only_so_deep():
    def nest():
        shape = crdme.Ball(1)
        for _ in range(40):
            shape = crdme.Union([shape])

    refused("nested", nest)


def start_of(initial, runs=1):
    built = model([10, 10], {"A": {"initial": initial}})
    return crdme.simulate(built, times=[0], h=5, runs=runs, seed=1, record=True)[
        "voxel_counts"
    ].values[:, 0, 0]


@pytest.mark.parametrize(
    ("point", "voxel"), [([0, 0], (0, 0)), ([10, 10], (1, 1)), ([5, 2], (1, 0))]
)
def test_a_point_on_a_wall_or_a_face_is_placed(point, voxel):
    assert start_of({"count": 4, "at": point})[0][voxel] == 4


def test_starts_by_array_concentration_and_count():
    assert start_of(np.array([[1, 2], [0, 7]]))[0].tolist() == [[1, 2], [0, 7]]
    assert start_of({"concentration": 0.126}).sum() == 13
    assert len(np.unique(start_of(1000, runs=5), axis=0)) == 5
    refused("shape", start_of, np.ones((3, 3)))


def test_parameters_can_be_overridden():
    built = model([10, 10], {"A": "n"}, parameters={"n": 3})
    assert crdme.simulate(built.with_parameters(n=8), times=[0], h=5)["counts"].item() == 8
    refused("unknown parameter 'm'", built.with_parameters, m=1)


def test_names_stay_text_in_a_notebook():
    built = model([9, 9], {"A": 1}, regions={"<b>": Box([1, 1])})
    assert "region &lt;b&gt;" in built._repr_html_()
    assert "<table>" in crdme.audit(built, 3)._repr_html_()


@pytest.mark.parametrize("mapping", [ChainMap, MappingProxyType])
@pytest.mark.parametrize("by_name", [True, False])
def test_any_mapping_serves_as_a_table(mapping, by_name):
    def built(table):
        keys = {"diffusion": "k", "membrane": "wall"}
        return crdme.Model(
            table({"size": [4, 4]}),
            table({"A": table(keys)}) if by_name else [table(keys | {"name": "A"})],
            [table({"equation": "A -> 0", "rate": "k"})],
            parameters=table({"k": 2}),
            regions=table({"core": table({"size": [1, 1], "origin": [1, 1]})}),
            membranes=table({"wall": crdme.Membrane("core")}),
            observables=table({"twice": table({"sum": "2 A"})}),
        )

    assert built(mapping) == built(dict)
