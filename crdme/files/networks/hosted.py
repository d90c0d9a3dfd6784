"""This module lays the network of an SBML or .net file out in the space of a TOML file, its host.

A step is one direction of a reaction. A place is where a species lives: a region, a membrane or the
whole domain. A site is where a step happens: in a volume, at a membrane, or `anywhere`, which puts
its products uniformly in places that its reactant does not touch.

A step that fires at r Π n_i a second in the file, with n_i molecules of each reactant, fires at
k S Π (n_i / V_i) in space. V_i is the size of a reactant's place, and S that of the site. So the
constant is k = r Π V_i / S. For a .net file these are the sizes in the host, so with fast diffusion
the model is the file's. For SBML they are the file's own, so its constants and concentrations hold
in a space of any size. `has_measured_constants` is True for SBML and False for a .net file.

A fixed species is one that reactions do not change. A species' symbol is its id in a formula.
A `Measure` is (value, length, time), and `a.times(b, n)` is a × bⁿ.

A `Place` names a `region` or a `membrane`; `Place()`, with neither, is the whole domain. Its `keys`
are the entries of a species' table that put the species there. `file.dimensions` has each
compartment's dimension, or NaN where the file does not tell. `options.patterns` are the entries of
[[network.species]], each of which gives keys to all the species that match it. `Directions` is one
step, or a step and its reverse; if one of them joins two molecules, it comes first.
"""

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from functools import cache

from crdme.errors import ModelError, shown, unknown
from crdme.files.networks.arguments import bare_number, checked_scale
from crdme.files.networks.assembly import Directions, Layout, is_reversible_at_membrane
from crdme.files.networks.formulas import Tree
from crdme.files.networks.network import Firing, MassActionStep, NetworkFile
from crdme.files.networks.options import (
    PLACE_KEYS,
    NetworkOptions,
    keys_from_patterns,
    overridden,
    unmatched_patterns,
)
from crdme.files.networks.places import HostSpace, Place, Site
from crdme.files.networks.tables import Table, TableWriter, count_or_concentration, quantity_text
from crdme.model.model import Model, resolved_of
from crdme.model.parsing.messages import join_problems
from crdme.model.parsing.quantities import Measure

_PER_SECOND = Measure(1, 0, -1)
_MAX_LISTED = 5  # species or reactions that one message names


class HostedLayout(Layout):
    """This gives a file's species the places and diffusion constants that a TOML file names.

    `host` holds the TOML file's tables but for [network], which `options` stands for. `overrides`
    are new values for the file's parameters, and `scale` multiplies its molecules.
    """

    def __init__(
        self,
        file: NetworkFile,
        overrides: Mapping[str, float],
        scale: float,
        host: Table,
        options: NetworkOptions,
    ) -> None:
        self.file, self.options = file, options
        self.error_title = f"{options.table_name}: {options.file}"
        self.host = host = _checked_host(host, file, options)
        # The keys that the host gives each species: by patterns, and then in its [species] table.
        self._keys = keys_from_patterns(options, file.species)
        for name in host["species"].keys() & self._keys.keys():
            self._keys[name] = overridden(self._keys[name], host["species"][name])
        if problems := [*unmatched_patterns(options, file.species), *self._problems(scale)]:
            raise ModelError(join_problems(problems))

        self.space = HostSpace(host)
        self._place_by_compartment: dict[str, Place] = {}
        self._place_by_species: dict[str, Place] = {}
        self._assign_places()
        self._file_size = cache(self._size_in_file)

        self.network = file.network(overrides, self._size_of_place, self._take_firings())
        scope = self.space.resolved.scope
        scale *= checked_scale(options.scale, f"{options.table_name}.scale", scope)
        self.writer = TableWriter(self.network, scale, host.get("parameters", ()))

    # What the TOML file says

    def _problems(self, scale: float) -> Iterator[str]:
        """Yield what is wrong between the TOML file's tables and the network's species.

        `scale` is the caller's factor on the molecules. It would not apply to the host's own
        amounts and reactions, so it must be 1 if there are any.
        """
        file, host, table_name = self.file, self.host, self.options.table_name
        simulated = [name for name, species in file.species.items() if not species.fixed]
        if immobile := [name for name in simulated if "diffusion" not in self._keys[name]]:
            for name in immobile[:_MAX_LISTED]:
                yield f"species.{name}: needs a diffusion constant{self._known_as(name)}"
            if len(immobile) > _MAX_LISTED:
                yield (
                    f"species: {len(immobile) - _MAX_LISTED:,} more need one. Give it to all with "
                    f'[[{table_name}.species]], match = "*"'
                )
        for name, keys in host["species"].items():
            if name not in file.species or not file.species[name].fixed:
                continue
            if file.has_measured_constants:
                kind = "given by a rule" if name in file.given_by_rules else "a boundary species"
                yield f"species.{name}: is {kind}, which is folded into the rates; remove it"
            elif extra := sorted(keys.keys() - {"diffusion", *PLACE_KEYS}):
                yield f"species.{name}: is fixed in the network, so it cannot have {extra[0]}"
        for name in self.options.radii:
            if name not in file.reaction_ids:
                yield f"{table_name}.radii: " + unknown("reaction", name, file.reaction_ids)
        entries = [*host["species"].values(), *self.options.patterns]
        adds_molecules = any(keys.keys() & {"initial", "reservoir"} for keys in entries) or any(
            isinstance(event, dict) and "add" in event for event in host["events"]
        )
        if scale != 1 and (adds_molecules or host["reactions"]):
            yield "scale: is for a network's amounts and reactions, and this file adds its own"

    def _known_as(self, name: str) -> str:
        """Return a species' display name as an aside for a message, if it has one."""
        display_name = self.file.species[name].display_name
        return f" (it is {shown(display_name)})" if display_name else ""

    def _assign_places(self) -> None:
        """Give each species the place that its keys name, or else that of its compartment.

        A compartment with no place of its name takes that of its first species that is not fixed.
        """
        file = self.file
        unplaced: set[str] = set()  # the compartments that need a place and have none
        in_use = {species.compartment for species in file.species.values() if not species.fixed}
        for name, species in file.species.items():
            place = default = self._named_place(species.compartment, in_use)
            if any(key in self._keys[name] for key in PLACE_KEYS):
                try:
                    place = self.space.place_in(self._keys[name])
                except ModelError as error:
                    raise ModelError(f"species.{name}.{error}") from None
            elif place is None and not species.fixed:
                unplaced.add(species.compartment)
            self._place_by_species[name] = place = place or Place()
            if not species.fixed:
                self._place_by_compartment.setdefault(species.compartment, default or place)
        if unplaced:
            raise ModelError(self._missing_places(sorted(unplaced)))

    def _named_place(self, compartment: str, in_use: set[str]) -> Place | None:
        """Return the region or the membrane that is named as a compartment is.

        With none, return the whole domain if it is the only compartment `in_use`, or the only
        volume among those of an SBML file. Otherwise return None.
        """
        resolved, dimensions = self.space.resolved, self.file.dimensions
        dimension = dimensions.get(compartment, math.nan)
        is_region, is_membrane = compartment in resolved.regions, compartment in resolved.membranes
        if (  # a .net file may not show whether a compartment is a volume or a surface
            is_region
            and is_membrane
            and math.isnan(dimension)
            and not self.file.has_measured_constants
        ):
            raise ModelError(
                f"the compartment {compartment!r} could be the region or the membrane of that "
                "name; rename the other"
            )
        if is_membrane and (dimension < resolved.dim or not is_region):
            return Place(membrane=compartment)
        if is_region:
            return Place(region=compartment)
        others = in_use - {compartment}
        only_volume = dimension >= resolved.dim and all(dimensions[n] < dimension for n in others)
        if not others or (only_volume and self.file.has_measured_constants):
            return Place()
        return None

    def _missing_places(self, compartments: list[str]) -> str:
        """Return the message for compartments that have no place of their name."""
        dim, dimensions = self.space.resolved.dim, self.file.dimensions
        by_key: dict[str, list[str]] = {}
        for name in compartments:
            if math.isnan(dimension := dimensions.get(name, math.nan)):
                key = "regions or membranes"
            else:
                key = "membranes" if dimension < dim else "regions"
            by_key.setdefault(key, []).append(name)
        return join_problems(
            [
                f"{key}: needs one named for each compartment of the network: {', '.join(names)}"
                for key, names in by_key.items()
            ]
        )

    def _take_firings(self) -> list[Firing]:
        """Take the settings of the network's parameters out of the host's events, and return them.

        Each firing has a time in the file's unit, and the new values. The network works those into
        its rates. An event stays in the host if it also does something else.
        """
        file, scope = self.file, self.space.resolved.scope
        names = file.parameters.keys() - self.host.get("parameters", {}).keys()
        if file.has_measured_constants:
            names -= file.dimensions.keys()  # an event cannot resize a compartment
        events, firings = [], []
        for event in self.host["events"]:
            values = event.get("set") if isinstance(event, dict) else None
            if not (isinstance(values, dict) and "at" in event and names & values.keys()):
                events.append(event)
                continue
            times = event["at"] if isinstance(event["at"], list) else [event["at"]]
            # (0, 1) are the powers of length and time; `size` is the host's unit of time in
            # seconds.
            to_file_time = scope.size(0, 1) / file.seconds_per_time_unit()
            try:
                numbers = {n: bare_number(n, x, scope) for n, x in values.items() if n in names}
                firings += [Firing(scope.number(t, (0, 1)) * to_file_time, numbers) for t in times]
            except ModelError as error:
                raise ModelError(f"events: {error}") from None
            rest = {name: value for name, value in values.items() if name not in names}
            if rest or event.keys() != {"at", "set"}:
                events.append(event | {"set": rest})
        self.host["events"] = events
        return firings

    # Sizes

    def _size_of_place(self, compartment: str) -> Measure:
        """Return the size of the place that a compartment is put in."""
        place = self._place_by_compartment.get(compartment)
        return self.space.size(place or self._named_place(compartment, set()) or Place())

    def _size_in_file(self, compartment: str) -> Measure:
        """Return a compartment's size in the file, or failing that its size in the host."""
        return self.network.compartment_size(compartment) or self._size_of_place(compartment)

    def _as_in_file(self, size: Measure, compartment: str) -> Measure:
        """Return a size in the host, times (a compartment's size in the file / in the host)."""
        return size.times(self._file_size(compartment).times(self._size_of_place(compartment), -1))

    def _reactant_size(self, name: str) -> Measure:
        """Return the volume or area that turns a species' count into a concentration, V_i."""
        place, compartment = self._place_by_species[name], self.file.species[name].compartment
        if not self.file.has_measured_constants:
            return self.space.size(place)
        if bool(place.membrane) == bool(self._place_by_compartment[compartment].membrane):
            return self._file_size(compartment)
        # The host has moved it from a volume onto a membrane, or back. The file has no such size.
        return self._as_in_file(self.space.size(place), compartment)

    def _site_size(self, step: MassActionStep, site: Site, reversible: bool) -> Measure:
        """Return S, the volume or area of a step's site. `reversible` says if it has a reverse."""
        names = step.reactants + step.products
        places = frozenset(self._place_by_species[name] for name in names)
        # A constant at a membrane is per side, so the area counts twice where a volume molecule can
        # arrive from both sides. That holds too for the reverse step, which frees the molecule.
        arriving = step.reactants + step.products if reversible else step.reactants
        their_places = (self._place_by_species[name] for name in arriving)
        partners = frozenset(place for place in their_places if not place.membrane)
        if not self.file.has_measured_constants:
            return self.space.site_size(site, places, partners)
        # In SBML the step happens in the smallest compartment of its membrane species, or else of
        # all its species. That size serves as it is, unless the step joins several compartments or
        # the host has moved it between a volume and a membrane.
        on_membrane = [name for name in names if self._place_by_species[name].membrane]
        compartments = {self.file.species[name].compartment for name in on_membrane or names}
        smallest = min(sorted(compartments), key=lambda name: self._file_size(name).value)
        at_membrane = bool(self._place_by_compartment[smallest].membrane)
        if len(compartments) == 1 and at_membrane == bool(site.membrane):
            return self._file_size(smallest)
        return self._as_in_file(self.space.site_size(site, places, partners), smallest)

    # The questions of `Layout`

    def species_table(self, name: str) -> Table | None:
        """Return a species' table: its place and amount, with the host's keys for it on top.

        Return None for a fixed species that the model does not show as a constant one. Those that
        it shows are `constant_species`, such as a .net file's species that are marked with $.
        """
        network, place = self.network, self._place_by_species[name]
        if name in network.constant_species():
            molecules = network.constant_species()[name]
            return place.keys | self.writer.constant_level(name, molecules, self.space.size(place))
        if name not in network.simulated:
            return None
        table = overridden(place.keys, self._keys[name])
        return table if "initial" in table else table | {"initial": self.initial(name, name)}

    def initial(self, name: str, value: Tree) -> Table | str:
        """Return the amount, as a model writes it, that a value of a species' symbol stands for.

        What the file gives as a concentration keeps that concentration, and anything else keeps its
        number of molecules. The species' own id, as the value, gives its start.
        """
        molecules = self.network.molecules(name, value) * self.writer.scale
        # This comes first in either case, as it refuses an amount that is negative or not finite.
        amount = count_or_concentration(molecules, self.space.size(self._place_by_species[name]))
        if self.network.is_concentration(name, value):
            return quantity_text(Measure(molecules).times(self._reactant_size(name), -1))
        return amount

    def _site(self, step: MassActionStep) -> Site:
        """Return where a step happens, from the places of its species."""
        place = self._place_by_species.__getitem__
        return self.space.site(tuple(map(place, step.reactants)), tuple(map(place, step.products)))

    def pairing_key(self, step: MassActionStep) -> Hashable | None:
        """Return a step's site, which its reverse must share for the two to become one reaction.

        Return None, to keep it alone, if the model could not keep the two in detailed balance.
        """
        try:
            site = self._site(step)
        except ModelError:
            return None  # `location` reports it
        names = step.reactants + step.products
        if site.anywhere:  # only A <-> B can be balanced so, and only with no potentials
            is_plain = len(names) == 2 and not any("potential" in self._keys[n] for n in names)
            return site if is_plain else None
        membranes = {name: self._place_by_species[name].membrane for name in names}
        return site if not site.membrane or is_reversible_at_membrane(step, membranes) else None

    def location(self, steps: Directions) -> Table:
        """Return the keys that say where a reaction happens; none if its species' places say so.

        They name the membrane that volume species cross, or let the products appear anywhere.
        """
        step, site = steps[0], self._site(steps[0])
        if site.anywhere:
            return {"placement": {"type": "anywhere"}}
        names = step.reactants + step.products
        if site.membrane and not any(self._place_by_species[name].membrane for name in names):
            return {"membrane": site.membrane}
        return {}

    def constant_unit(self, step: MassActionStep, reversible: bool) -> Measure:
        """Return Π V_i / S per second, which turns a step's rate r into its constant k.

        Powers of equal sizes are gathered first, so that they cancel with no round-off.
        """
        if (site := self._site(step)).anywhere:
            return _PER_SECOND
        powers = Counter(map(self._reactant_size, step.reactants))
        powers[self._site_size(step, site, reversible)] -= 1
        unit = _PER_SECOND
        for size, power in powers.items():
            unit = unit.times(size, power)
        return unit

    def kernel(self, steps: Directions) -> Table:
        """Return the table of the kernel that [network] asks for: how near a pair must be to react.

        It is empty for a Doi kernel with no radius, which leaves the choice to the model. It is the
        local kernel, which acts within one voxel, if that is asked for or no step joins a pair. A
        reaction's own entry in `radii` comes before the common `radius`.
        """
        options = self.options
        if options.kernel == "local" or len(steps[0].reactants) < 2:
            return {"type": "local"}
        for radius in *(options.radii.get(step.reaction) for step in steps), options.radius:
            if radius is not None:
                return {"type": options.kernel, "radius": radius}
        if options.kernel != "doi":
            table_name = options.table_name
            raise ModelError(
                f"{table_name}.radius: is required for a {options.kernel} kernel, or "
                f"{table_name}.radii.{steps[0].reaction}"
            )
        return {}

    def complete(self, tables: Table) -> Table:
        """Merge the network's tables with the TOML file's own."""
        host, imported = self.host, tables["species"]
        if self.options.patterns:
            species = imported | {
                n: keys for n, keys in host["species"].items() if n not in imported
            }
        else:  # the TOML file lists them all, and its order is kept
            species = host["species"] | imported
        sums = {name: text for name, text in tables["observables"].items() if name not in species}
        merged = host | {
            "parameters": host.get("parameters", {}) | tables["parameters"],
            "species": species,
            "reactions": host["reactions"] + tables["reactions"],
            "events": tables["events"] + host["events"],
            "observables": sums | host["observables"],
        }
        # These were put between volumes that touch, where a step crosses and the host has none.
        if self.space.added_membranes:
            merged["membranes"] = host.get("membranes", {}) | self.space.added_membranes
        return merged

    def finish(self, model: Model, reactions: list[Directions]) -> None:
        """Warn of steps that were given `anywhere`, and of compartments that overlap."""
        resolved = resolved_of(model)
        self.network.warn_about_space(self._size_of_place, set(resolved.observables))
        carried = [step for steps in reactions for step in steps if self._site(step).anywhere]
        if carried:
            warnings.warn(self._carriage_message(carried), stacklevel=2)
        named = [
            place for name, place in self._place_by_compartment.items() if place.region == name
        ]
        for one, other in itertools.combinations(named, 2):
            if self.space.overlap(frozenset((one, other))):
                warnings.warn(
                    f"regions: {one} and {other} overlap, so the molecules of these compartments "
                    "mingle. If one encloses the other, make the outer a difference of the two",
                    stacklevel=2,
                )

    def _carriage_message(self, steps: list[MassActionStep]) -> str:
        """Return one warning that counts, by route, the steps between places that do not touch."""
        routes: Counter[str] = Counter()
        for step in steps:
            source = self._place_by_species[step.reactants[0]]
            targets = {self._place_by_species[name] for name in step.products} - {source}
            routes[f"{source} to {' and '.join(sorted(map(str, targets)))}"] += 1
        listed = ", ".join(f"{count} from {route}" for route, count in routes.items())
        return (
            f"{self.options.table_name}: some steps join places that do not touch ({listed}). They "
            'take placement = { type = "anywhere" }: their products appear at once, uniformly in '
            "their own places"
        )


def _checked_host(host: Table, file: NetworkFile, options: NetworkOptions) -> Table:
    """Return a copy of a TOML file's tables with species, reactions, events and observables in it.

    The network adds to those four, so each must be of the right type, and a missing one is made
    empty. A species that is listed under its display name, such as "R(l)", is listed under its id.
    """
    if file.has_geometry:
        raise ModelError(
            f"{options.table_name}: {options.file} has a geometry of its own; load it directly"
        )
    host = {"species": {}, "reactions": [], "events": [], "observables": {}} | host
    species = host["species"]
    if not isinstance(species, dict) or not all(isinstance(x, dict) for x in species.values()):
        raise ModelError("species: must be a table, with entries like A = { diffusion = 1 }")
    for key in "reactions", "events":
        if not isinstance(host[key], list):
            raise ModelError(f"{key}: must be a list")
    if not isinstance(host["observables"], dict):
        raise ModelError('observables: must be a table, with entries like total = "A + B"')
    # Only BioNetGen's names, which have brackets, are matched. They cannot be mistaken for an id.
    ids = {one.display_name: name for name, one in file.species.items() if "(" in one.display_name}
    host["species"] = {}
    for name, keys in species.items():
        if host["species"].setdefault(ids.get(name, name), keys) is not keys:
            raise ModelError(f"species.{ids.get(name, name)}: is given by its id and by its name")
    return host
