"""Which steps undo which, default kernels, and networks of thousands of reactions."""

import cProfile

import pytest

from crdme import Box, Doi, Reaction
from crdme.model.model import resolved_of
from tests.helpers import model

UM_S = {"length": "um", "time": "s"}


def reverses(*reactions):
    """Return, for each step, the reactions of the steps that undo it."""
    regions = {"left": Box([50, 100]), "right": Box([50, 100], origin=[50, 0])}
    resolved = resolved_of(model([100, 100], dict.fromkeys("ABC", 0), *reactions, regions=regions))
    return [[other.reaction for other in resolved.reverse_steps(step)] for step in resolved.steps]


def test_a_step_is_undone_by_its_other_direction_or_by_a_one_way_mirror():
    both_ways = Reaction("A + B <-> C", kernel=Doi(10, 1), off_rate=1)
    binding = Reaction("A + B -> C", kernel=Doi(10, 1), region="left")
    parting = Reaction("C -> B + A", rate=1, kernel=Doi(10))
    wider = Reaction("C -> A + B", rate=1, kernel=Doi(20))
    catalysis = Reaction("A + B -> B + A", kernel=Doi(10, 1))
    assert reverses(both_ways, binding, parting, wider, catalysis) == [[0], [0], [2], [1], [], []]


def gene(k_on, count=1):
    species = {"P": 1} | {f"G{n}": {"diffusion": 0} for n in range(count)}
    reactions = [Reaction(f"G{n} + P -> 0", k_on=k_on) for n in range(count)]
    return model([2, 2, 2], species, *reactions, diffusion=1, units=UM_S)


def test_a_default_radius_far_above_a_molecules_gets_one_line():
    assert not resolved_of(gene("1e8 /M/s")).cautions  # 26 nm
    with pytest.warns(UserWarning, match=r"\(and 2 more\).*radius of 440 nm") as caught:
        gene(2.7646, count=3)
    assert len(caught) == 1


def chain(length):
    """A network with bindings, exchanges that couple pairs, baths and conversions."""
    species = {f"S{n}": 1 for n in range(length + 2)} | {"ATP": {"constant": True, "initial": 9}}
    reactions = []
    for n in range(length):
        a, b, c = (f"S{n + i}" for i in range(3))
        reactions += [
            Reaction(f"{a} + {b} <-> {c}", k_on=1e-3, k_off=1),
            Reaction(f"{a} + {c} <-> {b} + {b}", k_on=1e-3, k_off=1e-3),
            Reaction(f"{a} + ATP -> {b}", k_on=1e-3),
        ]
    return model([1, 1, 1], species, *reactions, diffusion=1, units=UM_S)


def test_the_work_of_resolving_grows_in_proportion_to_the_reactions():
    def calls(length):
        with cProfile.Profile() as profile:
            chain(length)
        return sum(entry.callcount for entry in profile.getstats())

    chain(3)
    assert calls(400) < 10.5 * calls(40)


def test_a_summary_of_a_large_network_stays_short():
    built = chain(60)
    assert len(str(built).splitlines()) < 130 and "140 more reactions" in str(built)
    assert "S59 + S60 -> S61" in f"{built:all}"
