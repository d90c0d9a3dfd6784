"""This module writes a network's quantities, reactions and events as a model file's tables.

A network is the species and reactions of an SBML or .net file, and a step is one direction of a
reaction. A table is a dict with a model file's keys. A `Series` lists (time, value) in the file's
unit of time, and each value holds until the next. A `Measure` is (value, length, time): value ×
metre^length × second^time, and `a.times(b, n)` is a × bⁿ. A species' symbol is its id in a formula.

A step's `reaction` is the file's id for it, and its `rates` are a `Series`. A *firing* is what one
of the file's events does at one time. Its `resets` give species new amounts, of which the part that
is added is a formula, or `Tree`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from crdme.errors import ModelError
from crdme.files.networks.formulas import Tree
from crdme.files.networks.network import MassActionStep, Network, Series
from crdme.model.parsing.equations import Equation
from crdme.model.parsing.quantities import Measure

Table = dict[str, Any]

LARGEST = 1e60  # the largest number that a model takes

_LENGTH_UNITS = {"nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "dm": 0.1, "m": 1.0}
_TIME_UNITS = {"ps": 1e-12, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0}
_TIME_UNITS |= {"hour": 3600.0, "day": 86400.0, "week": 604800.0, "year": 31557600.0}


def unit_name(unit: Measure) -> str:
    """Name a unit of length or time as a model's [units] takes it, such as "min" or "(10 s)"."""
    choices, base = (_LENGTH_UNITS, "m") if unit.length else (_TIME_UNITS, "s")
    for name, size in choices.items():
        if math.isclose(size, unit.value, rel_tol=1e-12):
            return name
    return f"({unit.value:.15g} {base})"


def quantity_text(measure: Measure) -> str:
    """Write a quantity as a model file does, in µm and s and with all its digits."""
    return f"{measure.value * 1e6**measure.length!r} um^{measure.length} s^{measure.time}"


def count_or_concentration(molecules: float, size: Measure) -> Table:
    """Return the `initial` table for some molecules in a volume or on an area of this size.

    A count must be whole. Any other number is written as a concentration, so that the mean field
    can start from it unrounded.
    """
    if not 0 <= molecules < LARGEST:
        raise ModelError(f"its amount must be finite and non-negative, not {molecules:g}")
    if abs(molecules - round(molecules)) <= 1e-12 * molecules:  # whole, but for round-off of units
        return {"count": round(molecules)}
    return {"concentration": quantity_text(Measure(molecules).times(size, -1))}


class TableWriter:
    """This writes the tables of a model that has `scale` times the file's molecules.

    A quantity that changes in time becomes a new parameter, which events set. Its name avoids the
    file's parameters and those in `taken`.
    """

    def __init__(self, network: Network, scale: float, taken: Iterable[str] = ()) -> None:
        self.network, self.scale = network, scale
        self.parameters: Table = {}
        self._taken = {*taken, *network.file.parameters}
        self._settings_by_time: dict[float, Table] = {}

    def quantity(self, name: str, series: Series[float], unit: Measure) -> str:
        """Return what a table should hold for a series of values in `unit`.

        If they never change, that is the quantity as text. Otherwise it is the name of a new
        parameter, made from `name`, whose changes are kept for `events` to write.
        """
        texts = [(time, quantity_text(Measure(value).times(unit))) for time, value in series]
        if len({text for _, text in texts}) == 1:
            return texts[0][1]
        name = "".join(letter if letter.isalnum() else "_" for letter in name)
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        self.parameters[name] = texts[0][1]
        for time, text in texts[1:]:
            self._settings_by_time.setdefault(time, {})[name] = text
        return name

    def constant_level(self, species: str, molecules: Series[float], size: Measure) -> Table:
        """Return the keys of a species that is held at a concentration, which events may change.

        The concentration is that of the file's `molecules`, scaled, in a volume or on an area of
        this size.
        """
        level = self.quantity(f"level_{species}", molecules, Measure(self.scale).times(size, -1))
        return {"constant": True, "initial": {"concentration": level}}

    def reaction(
        self, steps: Sequence[MassActionStep], units: Sequence[Measure], kernel: Table
    ) -> Table:
        """Return the table of one step, or of a step and its reverse.

        `units` turn each step's rate into its constant. `kernel` is the table that says at what
        distances two molecules react, without its strength. If it is empty, only k_on is written,
        and the model chooses a kernel.
        """
        forward, constants = steps[0], []
        for step, unit, key in zip(steps, units, ("k", "k_off")):
            # With more molecules, a source must be faster and a pair slower to keep the mean field.
            scaled = unit.times(Measure(self.scale), 1 - len(step.reactants))
            constants.append(self.quantity(f"{key}_{step.reaction}", step.rates, scaled))
        table: Table = {
            "equation": str(Equation(forward.reactants, forward.products, len(steps) > 1)),
            "name": ", ".join(dict.fromkeys(step.reaction for step in steps)),
        }
        if len(forward.reactants) < 2:
            table["rate"] = constants[0]
        elif kernel:
            table["kernel"] = kernel | {"k_on": constants[0]}
        else:
            table["k_on"] = constants[0]
        if len(steps) > 1:
            table["k_off"] = constants[1]
        return table

    def events(self, initial: Callable[[str, Tree], Table | str]) -> list[Table]:
        """Return the tables of all events. Call this after every quantity is written.

        `initial` takes a species' name and a formula for a value of its symbol, and returns the
        amount that this stands for, as a model file writes it. The events' times are written in
        seconds.
        """
        events: list[Table] = [
            {"at": time, "set": values} for time, values in self._settings_by_time.items()
        ]
        for firing in self.network.firings:
            for name, kept, added in firing.resets:  # the species becomes kept × itself + added
                actions: Table = {}
                if kept < 1:
                    actions["convert"] = {"equation": f"{name} -> 0", "fraction": 1 - kept}
                if added:
                    with self.network.collecting_errors(f"an event's new value of {name!r}"):
                        actions["add"] = {name: initial(name, added)}
                if actions:
                    events.append(actions | {"at": firing.time})
        if not events:
            return []
        seconds = self.network.file.seconds_per_time_unit()
        return [event | {"at": f"{event['at'] * seconds!r} s"} for event in events]
