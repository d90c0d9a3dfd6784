"""Puts a model's events in their order of action, each with the rates that it leaves in force.

An event may `set` parameters, `convert` molecules of one species to another, and `add` molecules.
A part is a species, a reaction or an event, and is known by its list's `key` and its `number` in
that list. To resolve a part is to turn its quantities and parameters' names into numbers. A
revision is the resolved model under one set of overridden parameters. A caution is the text of a
warning, which starts with the key that it is about and a colon. A bath is a constant species.

A resolved model's `source` holds its parts as resolved, and its `scope` holds its units and its
parameters' values. `as_written` puts such a value in a form that can be compared: a number, or
text. A species' region is None if it lives in the whole domain, and its membrane is None if it
lives in the volume.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

from pydantic import ValidationError

from crdme.errors import ModelError
from crdme.model.parsing.base import Part
from crdme.model.parsing.equations import parse_equation
from crdme.model.parsing.messages import explain
from crdme.model.parsing.scope import Scope, as_written
from crdme.model.resolved import ResolvedModel, SpeciesConversion, TimedChange
from crdme.model.schema.contents import Contents
from crdme.model.schema.events import Convert, Event
from crdme.model.space.starts import InitialCondition, initial_conditions_of

MAX_CHANGES = 1_000_000
# A product's region must hold this share of the place where molecules are converted. It is short of
# 1 because volumes are measured with some error.
_COVERED = 0.99

Overrides = tuple[tuple[str, float | str], ...]
"""The parameters whose values differ from the model's, by name in sorted order."""
Actions = tuple[SpeciesConversion | None, list[InitialCondition]]
"""What an event converts, and the groups of molecules that it adds."""
ListKey = Literal["species", "reactions", "events"]


def timeline_of(resolved: ResolvedModel, written: Contents) -> list[TimedChange]:
    """Return a change for each time of each event, sorted by time and then as written.

    `written` is the model as it was given, with the names of its parameters still in place. What
    is doubtful about the rates that events set is added to the model's cautions, unless the model
    or an earlier revision already has a caution with the same text before its first colon.
    """
    events = resolved.source.events
    if (count := sum(len(event.times) for event in events)) > MAX_CHANGES:
        raise ModelError(f"events: there are {count:,} times; the limit is {MAX_CHANGES:,}")
    order = sorted((time, number) for number, event in enumerate(events) for time in event.times)
    playback = _Playback(resolved, written)
    changes = [playback.change(time, number) for time, number in order]
    by_key: dict[str, str] = {}  # for each key, the caution of the first revision that has one
    for revision in playback.revisions.values():
        cautions = {caution.partition(":")[0]: caution for caution in revision.cautions}
        by_key = cautions | by_key
    resolved.cautions = list(dict.fromkeys([*resolved.cautions, *by_key.values()]))
    return changes


def _parameters_in(written: object, resolved: Any) -> Iterator[str]:
    """Yield the names of the parameters that a part, or any value within one, uses.

    The value as `written` and as `resolved` are walked side by side. A name that resolving turned
    into a number is a parameter's, and one that stayed text is something else, such as a region's.
    """
    if isinstance(written, str):
        if not isinstance(resolved, str) and written.strip().isidentifier():
            yield written.strip()
    elif isinstance(written, Part | dict):
        resolved_fields = dict(resolved or {})
        for key, value in dict(written).items():
            yield from _parameters_in(value, resolved_fields.get(key))
    elif isinstance(written, tuple):
        for pair in zip(written, resolved):
            yield from _parameters_in(*pair)


class _Playback:
    """Follows the parameters' values through the events.

    Whatever is resolved is kept under the values that it depends on. So ten thousand pulses that
    switch between two values build only two sets of rates.
    """

    def __init__(self, resolved: ResolvedModel, written: Contents) -> None:
        """Start from the model's own values. `first` is the model before any event."""
        self.first, self.written = resolved, written
        self.overrides: Overrides = ()  # those in force now
        self.revisions: dict[Overrides, ResolvedModel] = {(): resolved}
        # These two caches are keyed by a part, and by the overrides of the parameters that it uses.
        self._actions: dict[tuple[int, Overrides], Actions] = {}
        self._parts: dict[tuple[ListKey, int, Overrides], Part] = {}
        self._settable: set[str] = set()  # the parameters that have passed `_check_settable`

    def change(self, time: float, number: int) -> TimedChange:
        """Play the event of this number, and return what it does under the values in force.

        Calls must come in order of action. The event's own `set` acts before it converts or adds.
        The change's revision is None if the event sets nothing.
        """
        event, revision = self.first.source.events[number], None
        if event.set:
            try:
                revision = self._set(event.set)
            except ModelError as error:
                raise ModelError(f"events[{number}].set: {error}") from None
        if not (event.convert or event.add):
            return TimedChange(time, revision, None, [])
        key = number, self._overrides_among(self._uses["events"][number])
        if key not in self._actions:
            self._actions[key] = self._actions_of(self._current("events", number), number)
        return TimedChange(time, revision, *self._actions[key])

    @cached_property
    def _uses(self) -> dict[ListKey, list[set[str]]]:
        """Return the parameters that each species, reaction and event uses."""
        found: dict[ListKey, list[set[str]]] = {"species": [], "reactions": [], "events": []}
        for key, uses in found.items():
            for pair in zip(getattr(self.written, key), getattr(self.first.source, key)):
                uses.append(set(_parameters_in(*pair)))
        return found

    @cached_property
    def _fixed(self) -> dict[str, str]:
        """Return the parameters that no event may set, each with what it is used for, in words."""
        written, source, reasons = self.written, self.first.source, dict[str, str]()
        for event, resolved_event in zip(written.events, source.events):
            for name in _parameters_in(event.at, resolved_event.at):
                reasons[name] = "the time of an event"
        for species, resolved_species in zip(written.species, source.species):
            if not species.constant:  # a bath's `initial` is its concentration, which may change
                for name in _parameters_in(species.initial, resolved_species.initial):
                    reasons[name] = f"the start of {species.name}; to put in molecules, use add"
        shapes = (written.domain, written.regions), (source.domain, source.regions)
        for name in _parameters_in(*shapes):
            reasons[name] = "the geometry, and the mesh cannot change during a run"
        return reasons

    def _overrides_among(self, names: set[str]) -> Overrides:
        """Return the overrides in force for these parameters."""
        return tuple((name, value) for name, value in self.overrides if name in names)

    def _scope(self) -> Scope:
        """Return the model's scope, with the parameters' present values."""
        scope = self.first.scope
        return replace(scope, parameters=scope.parameters | dict(self.overrides))

    def _set(self, table: dict[str, float | str]) -> ResolvedModel:
        """Give parameters new values, and return the model under all the values now in force.

        A value that names another parameter takes what that had before this event. A parameter that
        is back at the model's own value is no longer an override. `check_like` refuses a value
        whose unit has another dimension than that of the model's own value. `exclusions` holds the
        radius of each contact kernel, whose pair reacts on touching and cannot come any nearer.
        """
        usual = self.first.scope.parameters
        before = usual | dict(self.overrides)
        values = dict(self.overrides)
        for name, value in table.items():
            self._check_settable(name)
            if isinstance(value, str) and value.strip().isidentifier():  # another parameter
                value = as_written(before[value.strip()])
            values[name] = value
        changed = [item for item in values.items() if item[1] != as_written(usual[item[0]])]
        self.overrides = tuple(sorted(changed))
        if self.overrides not in self.revisions:
            scope = self._scope()
            for name in table:
                scope.check_like(name, usual[name])
            source = self.first.source
            source = source.rewritten(
                species=tuple(self._current("species", n) for n in range(len(source.species))),
                reactions=tuple(
                    self._current("reactions", n) for n in range(len(source.reactions))
                ),
            )
            revision = self.first.revised(source, scope)
            if revision.exclusions != self.first.exclusions:  # how near each pair may come
                raise ModelError("the radius of a contact kernel cannot change during a run")
            self.revisions[self.overrides] = revision
        return self.revisions[self.overrides]

    def _check_settable(self, name: str) -> None:
        """Refuse a parameter that must not change, and warn once of one that nothing uses."""
        if name in self._settable:
            return
        if name in self._fixed:
            raise ModelError(f"{name} cannot be set, since it gives {self._fixed[name]}")
        self._settable.add(name)
        used = any(name in names for uses in self._uses.values() for names in uses)
        # A parameter is also used if some event sets another one to its value.
        copied = (value for event in self.written.events for value in (event.set or {}).values())
        if not used and name not in copied:
            warnings.warn(f"events: nothing uses {name}, so setting it has no effect", stacklevel=2)

    def _current(self, key: ListKey, number: int) -> Any:
        """Return a species, a reaction or an event, resolved under the values in force."""
        if not (overrides := self._overrides_among(self._uses[key][number])):
            return getattr(self.first.source, key)[number]
        if (key, number, overrides) not in self._parts:
            part = getattr(self.written, key)[number]
            try:
                resolved = type(part).model_validate(part, context=self._scope())
            except ValidationError as error:
                title = f"species.{part.name}" if key == "species" else f"{key}[{number}]"
                raise ModelError(explain(error, type(part), part, title)) from None
            self._parts[key, number, overrides] = resolved
        return self._parts[key, number, overrides]

    def _actions_of(self, event: Event, number: int) -> Actions:
        """Resolve what an event converts and what it adds."""
        key, conversion = f"events[{number}]", None
        touched: list[str | None] = [*(event.add or ())]
        if event.convert:
            conversion = self._conversion(event.convert, f"{key}.convert")
            touched += [conversion.species, conversion.product]
        for name in touched:
            if name in self.first.baths:
                raise ModelError(
                    f"{key}: {name} is constant. To change its level, make its initial a "
                    "parameter, and set that"
                )
        starts = []
        for name, given in (event.add or {}).items():
            starts += initial_conditions_of(self.first, name, given, f"{key}.add.{name}")
        return conversion, starts

    def _conversion(self, given: Convert, key: str) -> SpeciesConversion:
        """Resolve a conversion, and check that its product can live wherever it would appear.

        `key` names it in messages. `available_size` is the volume or area that a species has within
        all the regions given. `fraction` is the chance that each molecule in the region converts.
        """
        model = self.first
        (species,), products, _ = parse_equation(given.equation)  # no product, or one
        if given.region and not model.available_size(species, given.region):
            raise ModelError(f"{key}.region: lies outside the place where {species} lives")
        for product in products:
            if model.membrane_by_species[product] != model.membrane_by_species[species]:
                raise ModelError(
                    f"{key}: a molecule stays where it is, so {species} and {product} must both be "
                    "in the volume, or on one membrane"
                )
            region = model.region_by_species[product]
            if region not in (None, model.region_by_species[species], given.region):
                held = model.available_size(species, given.region, region)
                if held < _COVERED * model.available_size(species, given.region):
                    raise ModelError(
                        f"{key}: {product} lives only in {region!r}, but {species} would be "
                        f"converted outside it too. Add region = {region!r}, or one within it"
                    )
        product_name = products[0] if products else None
        return SpeciesConversion(species, product_name, given.region, given.fraction)
