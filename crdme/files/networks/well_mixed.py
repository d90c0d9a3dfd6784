"""This module lays a network out in one voxel, where every propensity is the file's own.

A network is the species and reactions of an SBML or .net file; `has_measured_constants` is True for
SBML. A step is one direction of a reaction, and a table is a dict with a model file's keys. A
`Measure` is (value, length, time): value × metre^length × second^time.

A fixed species is one that reactions do not change, and a derived one is computed from the others'
counts. A species' symbol is its id in a formula, which stands for an amount or a concentration.
Passing the id itself as the value gives the initial amount.
"""

import warnings
from collections.abc import Mapping

from crdme.errors import ModelError
from crdme.files.networks.assembly import Directions, Layout
from crdme.files.networks.formulas import Tree
from crdme.files.networks.network import MassActionStep, NetworkFile
from crdme.files.networks.tables import Table, TableWriter, count_or_concentration, unit_name
from crdme.model.model import Model, resolved_of
from crdme.model.parsing.quantities import Measure
from crdme.model.schema.species import Initial

# A fixed SBML species is shown as molecules that never react, up to this many: each costs memory.
_MAX_FIXED_MOLECULES = 100_000
_DEFAULT_VOLUME = 1e-18  # m³, or 1 fL: the voxel of a file whose rates need no volume
_TOO_FEW_MOLECULES = 1e-3  # if every species starts below this, the file's size was no real one


class WellMixedLayout(Layout):
    """This puts all of a file's compartments in one voxel.

    `overrides` holds the user's values for the file's parameters. `volume`, in m³, replaces the
    total volume and keeps the concentrations. `scale` multiplies the molecules.
    """

    def __init__(
        self, file: NetworkFile, overrides: Mapping[str, float], volume: float | None, scale: float
    ) -> None:
        if not file.species:
            raise ModelError("has no species, so there are no molecules to simulate")
        if volume and not file.has_measured_constants:
            raise ModelError("volume: a .net file counts molecules, and has no volume; use scale")
        compartments = sorted({species.compartment for species in file.species.values()})
        # A file's only compartment takes `volume` as its size if it has none of its own.
        lone_size = Measure(volume, 3) if volume and len(compartments) == 1 else None
        self.network = network = file.network(overrides, lambda compartment: lone_size)
        network.raise_errors()

        sizes = [network.compartment_size(name) for name in compartments]
        # Membranes add no volume. Sorting makes the sum's round-off independent of the names.
        file_volume = sum(sorted(size.value for size in sizes if size and size.length == 3))
        if volume and not file_volume and (any(sizes) or not lone_size):
            raise ModelError("volume: the file's compartments have no volume to replace; use scale")
        self._resized = bool(volume and file_volume)
        if volume and file_volume:
            scale *= volume / file_volume
        self.writer = TableWriter(network, scale)
        self._voxel = Measure(volume or file_volume or _DEFAULT_VOLUME, 3)
        self._derived = network.derived_species(scale)

    def species_table(self, name: str) -> Table | None:
        """Return a species' table, with no diffusion, or None if the model leaves the species out.

        A .net file's fixed species, marked $, is *constant*: it is held at one concentration. A
        fixed SBML species becomes molecules that never react. Left out are those that are derived
        or given by a rule, and any fixed SBML species that is too abundant or cannot be read.
        """
        network = self.network
        if name in network.simulated:
            return {"diffusion": 0, "initial": self.initial(name, name)}
        if name in network.constant_species():
            return self.writer.constant_level(name, network.constant_species()[name], self._voxel)
        if name in self._derived or name in network.file.given_by_rules:
            return None
        try:
            if self._molecules(name, name) <= _MAX_FIXED_MOLECULES:
                return {"diffusion": 0, "initial": self.initial(name, name)}
        except ModelError:
            pass  # any rate that needs its amount reports the error
        return None

    def _molecules(self, name: str, value: Tree) -> float:
        """Return the model's molecules for a value of a species' symbol."""
        return self.network.molecules(name, value) * self.writer.scale

    def initial(self, name: str, value: Tree) -> Table:
        """Return the `initial` table that gives the species `name` an amount.

        `value` is a formula for the species' symbol: its own id for the start, or what an event
        assigns to it. The table holds a count, or a concentration if the count is not whole.
        """
        return count_or_concentration(self._molecules(name, value), self._voxel)

    def pairing_key(self, step: MassActionStep) -> str:
        """Return the id of a step's reaction, so that it joins only its reverse in the file.

        In one voxel the rates are the same however the steps are paired.
        """
        return step.reaction

    def location(self, steps: Directions) -> Table:
        """Return no keys, since there is only one place."""
        return {}

    def constant_unit(self, step: MassActionStep, reversible: bool) -> Measure:
        """Return volume^(order − 1) per second, which turns a step's rate into its constant.

        The rate is in events per second for each ordered choice of reactant molecules, of which A
        has n and A + A has n (n − 1). The constant is that of mass action, in concentrations.
        """
        return Measure(1, 0, -1).times(self._voxel, len(step.reactants) - 1)

    def kernel(self, steps: Directions) -> Table:
        """Return the table of the local kernel, which lets any two molecules of a voxel react."""
        return {"type": "local"}

    def complete(self, tables: Table) -> Table:
        """Return the network's tables with the units, and a domain that is one cubic voxel."""
        if not tables["species"]:
            raise ModelError("all its species are constant or given by rules, so nothing can react")
        time_unit = Measure(self.network.file.seconds_per_time_unit(), 0, 1)
        return tables | {
            "units": {"length": "um", "time": unit_name(time_unit)},
            "domain": {"size": [1e6 * self._voxel.value ** (1 / 3)] * 3, "well_mixed": True},
        }

    def finish(self, model: Model, reactions: list[Directions]) -> None:
        """Record the derived species, and the steps whose rate equation has P (P − 1) and not P².

        P is the count of a species that pairs with itself. `reactions` holds the one or two steps
        of each of the model's reactions. Such steps are recorded only at a scale of 1, and only
        then is the model's description, `source`, rewritten to give its starts as whole counts.
        This also warns if a new volume leaves next to no molecules.
        """
        most = max((self._molecules(name, name) for name in self.network.simulated), default=0)
        if self._resized and 0 < most < _TOO_FEW_MOLECULES:
            warnings.warn(
                f"SBML: in this volume no species starts with more than {most:.2g} molecules. If "
                "the file counts molecules and its size is a placeholder, leave out volume",
                stacklevel=2,
            )
        resolved = resolved_of(model)
        resolved.derived = self._derived
        if self.writer.scale == 1:  # only then is the 1 in the file's P − 1 one of our molecules
            _describe_by_counts(model)
            resolved.distinct_pairs = {  # each is (reaction's number, whether it is the reverse)
                (number, direction == 1)
                for number, steps in enumerate(reactions)
                for direction, step in enumerate(steps)
                if step.distinct
            }


def _describe_by_counts(model: Model) -> None:
    """Make the model's description give each start as the whole count that a run begins with.

    That description, `source`, is what a checkpoint compares to know its model. Earlier releases
    wrote counts there, and their checkpoints must still match.
    """
    resolved = resolved_of(model)
    counts = {start.species: start.count for start in resolved.starts}
    species = [
        one if one.constant else one.rewritten(initial=Initial(count=counts.get(one.name, 0)))
        for one in resolved.source.species
    ]
    resolved.source = resolved.source.rewritten(species=tuple(species))
