"""Tables that are shared: by like species and reactions, and between calls."""

import gc

import numpy as np
import pytest

import crdme
from crdme import Ball, Doi, Membrane, Reaction
from crdme.discrete import memo
from crdme.discrete.discretization import discretization
from crdme.model.model import resolved_of
from lattice.shapes import solids
from tests.helpers import model


def receptors(kinds=1, rate=1.0, diffusion=1.0, radius=1.0):
    species = {"L": 5}
    reactions = []
    for n in range(kinds):
        held = {"membrane": "pm", "diffusion": 0.1}
        species |= {f"R{n}": held, f"C{n}": held}
        reactions.append(Reaction(f"L + R{n} <-> C{n}", kernel=Doi(0.05, rate + n), off_rate=2))
    ball = Ball(radius, center=[0, 0])
    return model(ball, species, *reactions, diffusion=diffusion, membranes={"pm": Membrane()})


def test_like_reactions_share_their_events_and_like_species_their_hops():
    network = discretization(receptors(kinds=20), 0.25).network
    assert len({id(channel.events) for channel in network.channels}) == 2
    assert len({id(hops) for hops in network.hop_rates.values()}) == 1
    scales = np.array([channel.event_scale for channel in network.channels[::2]])
    assert scales / scales[0] == pytest.approx(np.arange(1, 21))


def test_a_later_call_keeps_what_has_not_changed_and_nothing_else():
    first = discretization(receptors(), 0.25)
    mesh, events, hops = first.mesh, first.channel(0).events, first.hop_rates("L")
    del first
    faster = discretization(receptors(rate=3, diffusion=2), 0.25)
    assert faster.mesh is mesh
    assert faster.channel(0).events is events
    assert faster.hop_rates("L").rate == pytest.approx(2 * hops.rate)
    assert discretization(receptors(radius=1.01), 0.25).mesh is not mesh
    assert discretization(receptors(), 0.2).mesh is not mesh


def test_a_python_function_is_asked_again_by_every_call():
    now = {"radius": 0.5, "slope": 1.0}
    disc = crdme.LevelSet(lambda x, y: x * x + y * y - now["radius"] ** 2, [2, 2], origin=[-1, -1])
    shaped = model(disc, {"A": 1})
    sloped = model([1, 1], {"A": {"potential": lambda x, y: now["slope"] * x}})
    for radius, slope in (0.5, 1.0), (0.8, 2.0):
        now |= {"radius": radius, "slope": slope}
        assert discretization(shaped, 0.25).mesh.volume() == pytest.approx(
            np.pi * radius**2, rel=0.01
        )
        weight = discretization(sloped, 0.25).hop_rates("A").weight.sum()
        assert weight == pytest.approx(-np.expm1(-slope) / slope)


def test_what_is_kept_stays_within_its_bound_but_what_is_in_use_is_still_shared(monkeypatch):
    memo.forget()
    gc.collect()
    discretization(receptors(), 0.25)
    one = memo.kept_bytes()
    monkeypatch.setattr(memo, "MAX_KEPT_BYTES", 2.5 * one)
    in_use = discretization(receptors(), 0.25)
    for n in range(5):
        discretization(receptors(radius=0.99 - n / 100), 0.25)
    assert one < memo.kept_bytes() <= 2.5 * one
    assert discretization(receptors(), 0.25).mesh is in_use.mesh


def test_a_kept_mesh_still_gives_its_warnings():
    apart = model(crdme.Union([Ball(1, center=[0, 0]), Ball(1, center=[3, 0])]), {"A": 1})
    for _ in range(2):
        with pytest.warns(UserWarning, match="2 disconnected pieces"):
            discretization(apart, 0.5)


def test_a_shape_is_measured_once_for_all_models_that_have_it(monkeypatch):
    def amount(radius, level):
        peanut = crdme.Union([Ball(radius, [0, 0]), Ball(1.0123, [1, 0])])
        return resolved_of(model(peanut, {"A": {"initial": {"concentration": level}}})).amounts[0]

    measured, measure = [], solids.measure
    monkeypatch.setattr(solids, "measure", lambda shape: measured.append(1) or measure(shape))
    assert amount(1, 200) == 2 * amount(1, 100) and len(measured) == 1
    assert amount(3, 100) == pytest.approx(900 * np.pi, rel=1e-3) and len(measured) == 2
