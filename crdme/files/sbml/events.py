"""This module works out when an SBML file's events fire, and what they do.

Triggers may depend only on the time and on parameters. So every run has the same firings,
and they can be found before any run.

A `Tree` is a formula: a float, a name, or a tuple of a MathML operator and its operands. To bind
one is to put in the values of all its names but the simulated species; it becomes a float if
nothing else is left. A `Firing` holds a time, new values by name, and a `Reset` for each simulated
species that is set. `after` means an instant after the given time.
"""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from crdme.errors import ModelError, shown
from crdme.files.networks import formulas
from crdme.files.networks.formulas import Tree
from crdme.files.networks.network import Firing, Reset
from crdme.files.sbml import units
from crdme.files.sbml.mathml import LibsbmlObject, tree_of
from crdme.files.sbml.polynomials import NotPolynomial, linear_coefficients
from crdme.files.sbml.symbols import InitialSymbols, SymbolsAtTime

MAX_REPEATS = 10_000  # firings, beyond one for each event; some events trigger each other for ever


@dataclass(eq=False)
class _Event:
    """This is one of the file's events, with the state of its trigger."""

    name: str
    trigger: Tree
    delay: Tree
    priority: Tree
    assignments: dict[str, Tree]
    is_true: bool  # its trigger, when it was last looked at
    persistent: bool  # it fires even if its trigger turns false during its delay
    uses_trigger_time: bool  # its values are those of the time of its trigger
    lapses: int = 0  # how often its trigger has turned false
    planned_looks: set[float] = field(default_factory=set)  # when its trigger may turn


class _PendingFiring(NamedTuple):
    """This is an event that has been triggered, and waits for its delay or its turn."""

    event: _Event
    lapses: int  # the event's, when it was triggered
    values: dict[str, Tree] | None  # None if they are worked out when it fires


@contextmanager
def _naming_event(event: _Event) -> Iterator[None]:
    """Put an event's name before any ModelError that the block raises."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"the event {event.name!r} cannot be simulated: {error}") from None


def _read_event(number: int, element: LibsbmlObject, model: LibsbmlObject) -> _Event:
    """Return an event from libsbml's object. If it has no name, its `number` serves."""

    def tree(part: LibsbmlObject) -> Tree:
        """Return the formula of an optional child, or 0."""
        return tree_of(part.getMath()) if part is not None and part.isSetMath() else 0.0

    trigger, before_level_3 = element.getTrigger(), model.getLevel() < 3
    delay_unit = (  # an event of level 2 may have a unit of time of its own
        units.unit(model, "time", element.getTimeUnits()).value / units.unit(model, "time").value
    )
    assignments = (part for part in element.getListOfEventAssignments() if part.isSetMath())
    return _Event(
        name=element.getId() or element.getName() or str(number),
        trigger=tree(trigger),
        delay=("times", tree(element.getDelay()), delay_unit),
        priority=tree(element.getPriority()),
        assignments={part.getVariable(): tree(part) for part in assignments},
        # Before SBML's level 3, a trigger counts as true before the start, and is persistent.
        is_true=before_level_3 or trigger is None or trigger.getInitialValue(),
        persistent=before_level_3 or trigger is None or trigger.getPersistent(),
        uses_trigger_time=element.getUseValuesFromTriggerTime()
        or (not element.isSetDelay() and before_level_3),
    )


class EventSchedule:
    """This plays the events through, and lists what they do in `firings`.

    `simulated` names the species whose amounts are unknown here, and `extra` holds changes from
    outside the file. The agenda is a heap of things to do at given times: look at an event's
    trigger, fire an event, or record an outside change.
    """

    def __init__(self, start: InitialSymbols, simulated: set[str], extra: Sequence[Firing]) -> None:
        self.start, self.simulated = start, simulated
        self.assigned: dict[str, Tree] = {}  # by events so far
        model = start.document.model
        events = [
            _read_event(n, element, model) for n, element in enumerate(model.getListOfEvents())
        ]
        # An event that assigns nothing has no effect, and is dropped.
        self.events = [event for event in events if event.assignments]
        self.watchers: dict[str, dict[_Event, None]] = {}  # the triggers that use each name
        self.agenda: list[tuple[float, int, _Event | _PendingFiring | Firing]] = []
        self.order = itertools.count()  # the middle of an agenda's entry, which breaks ties
        self.firings: list[Firing] = []
        self.max_firings = MAX_REPEATS + len(extra) + len(events)
        for firing in extra:
            self._plan(firing.time, firing)
        for event in self.events:
            self._plan(0.0, event)
        while self.agenda:
            self._process_time(self.agenda[0][0])

    def _plan(self, time: float, item: _Event | _PendingFiring | Firing) -> None:
        """Put an item on the agenda, after those that are there for the same time."""
        heapq.heappush(self.agenda, (time, next(self.order), item))

    def _symbols_at(self, time: float, after: bool) -> SymbolsAtTime:
        """Return the symbols at a time or an instant after it, with what events have assigned."""
        return SymbolsAtTime(self.start, self.simulated, self.assigned, time, after)

    def _process_time(self, time: float) -> None:
        """Do all that is due at one time, until no event triggers another.

        This is done twice, since a trigger such as time > 5 turns true an instant after one such as
        time >= 5. Dictionaries with no values serve as ordered sets.
        """
        examined: dict[_Event, None] = {}
        for after in False, True:
            due: list[_PendingFiring] = []
            to_examine = dict(examined)
            while True:
                while self.agenda and self.agenda[0][0] == time:
                    item = heapq.heappop(self.agenda)[2]
                    if isinstance(item, Firing):
                        to_examine |= self._record(item)
                    elif isinstance(item, _PendingFiring):
                        due.append(item)
                    else:
                        to_examine[item] = None
                if to_examine:
                    for event in to_examine:
                        self._examine_trigger(event, time, after)
                    examined, to_examine = examined | to_examine, {}
                elif due:
                    priorities = [self._priority(item.event, time, after) for item in due]
                    to_examine = self._fire(due.pop(priorities.index(max(priorities))), time, after)
                else:
                    break

    def _priority(self, event: _Event, time: float, after: bool) -> float:
        """Return an event's priority at this time; the highest fires first."""
        if isinstance(event.priority, float):
            return event.priority
        symbols = self._symbols_at(time, after)
        with _naming_event(event):
            return symbols.number(symbols.bind_with_time(event.priority), "its priority")

    def _examine_trigger(self, event: _Event, time: float, after: bool) -> None:
        """Evaluate a trigger, plan the next look at it, and plan a firing if it has turned true.

        A trigger binds to 1 or 0 if it can be decided, and else stays a formula. Binding it leaves
        in `symbols.names_read` the names that it used, and in `symbols.next_change` the first later
        time at which one of its comparisons turns, or infinity. `bind` leaves a bare time as it is,
        and `bind_with_time` puts in the present one.
        """
        symbols = self._symbols_at(time, after)
        with _naming_event(event):
            if not isinstance(is_true := symbols.bind(event.trigger), float):
                raise ModelError(
                    f"its trigger, {shown(formulas.text_of(event.trigger))}, is not a time. Only "
                    "comparisons of the time with constants are read"
                )
            for name in symbols.names_read:
                self.watchers.setdefault(name, {})[event] = None
            if symbols.next_change < math.inf and symbols.next_change not in event.planned_looks:
                event.planned_looks.add(symbols.next_change)
                self._plan(symbols.next_change, event)
            if is_true and not event.is_true:
                if (delay := symbols.number(symbols.bind_with_time(event.delay), "its delay")) < 0:
                    raise ModelError("its delay is negative")
                values = self._values(event, symbols) if event.uses_trigger_time else None
                remembered = (values or {}).values()
                if delay and any(self.simulated & formulas.names(tree) for tree in remembered):
                    raise ModelError("it would have to remember a species' amount through a delay")
                self._plan(time + delay, _PendingFiring(event, event.lapses, values))
        if event.is_true and not is_true:
            event.lapses += 1
        event.is_true = bool(is_true)

    def _values(self, event: _Event, symbols: SymbolsAtTime) -> dict[str, Tree]:
        """Return what an event assigns, with everything put in but the simulated species."""
        return {name: symbols.bind_with_time(tree) for name, tree in event.assignments.items()}

    def _fire(self, due: _PendingFiring, time: float, after: bool) -> dict[_Event, None]:
        """Carry an event out, and return the events whose triggers may have changed.

        Nothing happens if it is not persistent, and its trigger has turned false since it was
        triggered.
        """
        event, document = due.event, self.start.document
        if not event.persistent and due.lapses != event.lapses:
            return {}
        values, resets = {}, []
        with _naming_event(event):
            if len(self.firings) >= self.max_firings:
                raise ModelError(
                    f"it repeats more than the limit of {MAX_REPEATS:,} times. End it with a "
                    "condition such as time < 1000"
                )
            symbols = self._symbols_at(time, after)
            for name, tree in (due.values or self._values(event, symbols)).items():
                symbols.check_supported(tree)
                if name in self.simulated:
                    resets.append(self._reset(name, tree, time, event.uses_trigger_time))
                elif name in document.compartments:
                    raise ModelError(f"it changes the size of the compartment {name!r}")
                elif name in document.rules:
                    raise ModelError(f"it sets {name!r}, which a rule gives")
                else:
                    values[name] = symbols.number(tree, f"the new value of {name!r}")
        return self._record(Firing(time, values, resets))

    def _record(self, firing: Firing) -> dict[_Event, None]:
        """Keep a firing and its new values. Return the events whose triggers may have changed."""
        self.firings.append(firing)
        self.assigned.update(firing.values)
        return {event: None for name in firing.values for event in self.watchers.get(name, ())}

    def _reset(self, name: str, tree: Tree, time: float, uses_trigger_time: bool) -> Reset:
        """Return an assignment to a species as a share that is kept and an amount that is added.

        `tree` is its new value. That must hold no simulated species, or else be a + b × the species
        itself, with a ≥ 0 and 0 ≤ b ≤ 1. Resets act one after another. So the second form is
        refused if it means the amount at the time of the trigger (`uses_trigger_time`), and an
        earlier firing at this same time has already set the species.
        """
        if self.simulated.isdisjoint(formulas.names(tree)):
            return Reset(name, 0.0, tree)
        try:
            added, kept = linear_coefficients(tree, name)
            allowed = added >= 0 and 0 <= kept <= 1
        except NotPolynomial:
            allowed = False
        if not allowed:
            raise ModelError(
                f"it sets {name} to {shown(formulas.text_of(tree))}. A species can be set to a "
                "constant, be added to, or be thinned by a factor below 1"
            )
        simultaneous = itertools.takewhile(
            lambda firing: firing.time == time, reversed(self.firings)
        )
        if uses_trigger_time and any(
            reset.species == name for other in simultaneous for reset in other.resets
        ):
            raise ModelError(
                f"it needs the amount that {name} had before another event of its time"
            )
        return Reset(name, kept, added)
