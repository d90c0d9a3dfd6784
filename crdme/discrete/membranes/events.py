"""The steps of a reaction at a membrane, as lists of events."""

from typing import NamedTuple

import numpy as np

from crdme.discrete.matching import Constant, ways_of
from crdme.discrete.membranes.layers import Layer, rate_of
from crdme.discrete.membranes.matching import Match
from crdme.discrete.membranes.setting import Setting
from crdme.discrete.membranes.tables import table_of
from crdme.discrete.meshed import Meshed
from crdme.errors import ModelError
from crdme.model.forms import Form
from crdme.model.steps import Step
from lattice.rates.walks import EventList


class Listed(NamedTuple):
    events: dict[bool, EventList]  # by the step's `reverse`
    constants: list[Constant]


def listed(d: Meshed, reaction: int) -> Listed:
    """Both directions come from one table."""
    steps = d.scheme.steps
    numbers = d.scheme.directions(reaction)
    there, *back = (steps[number] for number in numbers)
    assert there.membrane is not None
    setting = Setting(d, there.membrane)
    _check_sides(setting, there)
    ways = ways_of(d.scheme, there)
    fluxes = dict.fromkeys(way.reactants[0] for way in ways if way.form == Form.FLUX)
    table = table_of(setting, there, bool(back), [(name, Layer(d, name)) for name in fluxes])
    scale, constants = np.ones(1), list[Constant]()
    if bindings := [way for way in ways if len(way.before) == 2]:
        first = min(bindings, key=lambda way: way.reaction)
        own = table if first is there else table_of(setting, first, False, [])
        match = Match(setting, first, own)
        scale = match.of_events(there, table)
        constants = [match.constant(n) for n in numbers if len(steps[n].before) == 2]
    split = len(there.before)
    events = {there.reverse: _list(d, there, table.cells, table.there * scale)}
    for step in back:
        cells = np.roll(table.cells, -split, axis=0)
        events[step.reverse] = _list(d, step, cells, table.back * scale)
    return Listed(events, [own for own in constants if steps[own.step].rate])


def _list(d: Meshed, step: Step, cells: np.ndarray, entries: np.ndarray) -> EventList:
    split, kept = len(step.before), np.flatnonzero(entries)
    left, rows = dict(enumerate(step.after, split)), []
    for molecule in step.changes[1]:
        rows.append(next(row for row, own in left.items() if own == molecule))
        del left[rows[-1]]
    cells = cells[:, kept]
    return EventList(cells[:split].copy(), cells[rows], rate_of(d, step) * entries[kept])


def _check_sides(setting: Setting, step: Step) -> None:
    scheme, title = setting.scheme, f"reactions[{step.reaction}] ({step.label})"
    membrane = f"the membrane {setting.name!r}"
    for name in (n for n in step.reactants + step.products if not setting.lodges(n)):
        if setting.sides(name).lives.any():
            continue
        home = f"{name} lives in {scheme.homes[name]!r}, which"
        fault = (
            f"{home} never touches {membrane}"
            if name in step.reactants
            else f"the product has no side to go to: {home} is on neither side of {membrane}"
        )
        raise ModelError(
            f"{title}: {fault}. Give {name} a region that the membrane bounds, or use a membrane "
            "of its region"
        )
    if not setting.share(step.region).any():
        raise ModelError(
            f"{title}: no part of {membrane} lies in the reaction's region {step.region!r}. Move "
            "or widen that region, or drop it"
        )
    if not setting.happens(step).any():
        raise ModelError(
            f"{title}: no part of {membrane} touches the regions of all its species at once. Use "
            "the membrane that lies between them"
        )
