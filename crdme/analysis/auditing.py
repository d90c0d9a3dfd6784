"""Whether a model keeps detailed balance on a mesh, and if not, why.

A *step* is one direction of a reaction. An *exchange* gathers the steps that turn one set of
molecules into another, forward and backward. An *event* is one way for a step to happen, between
given cells, and its *site* is the voxel where it does. (The model's timed events, which can set
rates, are another matter.) A cycle's *affinity* is the log of the product of its equilibrium
constants, and a reservoir's *activity* is ln(c exp(U)), for its concentration c and the potential U
in kT. A pair's constant is *asked* for by the particle model, and *meshed* is what the mesh gives.

An exchange's `left` and `right` are its two sides' species, and `backward` lists its steps from
right to left. Its `membrane` is None in the volume, and it is `anywhere` if its products appear
uniformly over their own places. An `Imbalance` has the `largest` relative difference between two
fluxes, the voxel `where` that is, and the largest in the `interior`, which no wall affects.
`model.directions(n)` has the numbers of a reaction's steps. One of two reactants comes first, and
otherwise the one as written. A step's `before` lists its reactants.
"""

import math
from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from crdme.accuracy import given_or_chosen_h
from crdme.analysis.audit_text import abridged_sum, first_lines, mesh_constants_table, mesh_lines
from crdme.analysis.hop_balance import free_diffusion_violation, hop_balance
from crdme.analysis.reaction_balance import Imbalance, imbalance, likeness
from crdme.discrete import matching
from crdme.discrete.discretization import Discretization
from crdme.errors import ModelError, refusals
from crdme.model import description
from crdme.model.description import format_sum
from crdme.model.model import Model, resolved_of
from crdme.model.resolved import ResolvedModel
from crdme.model.settings import run_arguments
from crdme.report import Report
from crdme.solvers import network
from crdme.solvers.cautions import cautions
from lattice.errors import MAX_MOLECULES
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    import xarray as xr

TOLERANCE = 1e-10  # on the relative difference between two fluxes; round-off stays far below it
# Per constant of a cycle, the relative error that rounding it to three digits can give.
_ROUNDING = 5e-3
_LARGEST_EXPONENT = 700  # exp overflows a little above it
_MAP_POINTS = 2e7  # of quadrature, over all the voxels of an unbinding map
_MOST_ROWS = 40  # of a table or a list, in a report


def audit(model: Model, h: object = None, *, rates: str | None = None) -> "Audit":
    """Check detailed balance, from the rates on the mesh and round the network's cycles.

    Irreversible and driven models are described, not refused.

    Parameters
    ----------
    model : Model
        Any model.
    h : length or sequence of lengths, optional
        The largest voxel width, as in `simulate`. By default it is that of the model's [run].
        Failing that, one is chosen and printed.
    rates : {"auto", "matched", "averaged"}, optional
        As in `simulate`. By default it is that of the model's [run], or "auto".

    Returns
    -------
    Audit
        The findings. It prints as a report, and `help` lists its attributes.

    Raises
    ------
    ModelError
        If the model cannot be put on this mesh.

    Examples
    --------
    >>> import crdme
    >>> species = [crdme.Species("A", diffusion=1, initial=7), crdme.Species("B", diffusion=1)]
    >>> flip = crdme.Reaction("A <-> B", rate=1, off_rate=2)
    >>> found = crdme.audit(crdme.Model(crdme.Box([1, 1]), species, [flip]), h=0.5)
    >>> found.balanced, found.conserved
    (True, {'A + B': 7})
    """
    resolved = resolved_of(model)
    rates = run_arguments(resolved, rates=rates).rates or "auto"
    # A model with too many molecules for exact runs still has a mean field, and hybrid runs.
    countable = bool(resolved.amounts.sum() <= MAX_MOLECULES)
    h = given_or_chosen_h(resolved, h, rates)
    return Audit(Discretization(resolved, h, rates=rates, sampled=countable))


class Audit:
    """What `audit` has found. The rates are those at the start, before any event.

    Parameters
    ----------
    system : Discretization
        The model on its mesh. Call `audit`, which makes this.

    Attributes
    ----------
    balanced : bool
        Whether the model keeps detailed balance.
    reasons : list of str
        Sentences that say why it does not.
    driven : bool
        Whether a drift, a reservoir or a cycle of reactions keeps a steady current going.
    violation : float
        The largest relative difference between an event's forward and backward fluxes.
    where : tuple of int or None
        The voxel of that event's site. None if the difference is only round-off, or is in a hop.
    interior_violation : float
        The largest such difference at sites that no wall can affect.
    kd : list of float
        Per reaction, the backward rate constant over the forward one; NaN if irreversible. If only
        one direction has two reactants, that is taken as forward, however it was written.
    conserved : dict
        The sums of counts that never change, each with its total.
    cycles : list of list of str
        The cycles that break Wegscheider's condition, as lists of equations.
    k_asked, k_mesh : list of float
        Per reaction of two molecules, the particle model's rate constant and the one that this
        mesh gives, in the model's units. NaN for other reactions.
    k_achieved : list of float
        Likewise, the constant that the pair really achieves, given how long its partners last. On
        this mesh it achieves that times k_mesh / k_asked.
    """

    def __init__(self, system: Discretization) -> None:
        self._system, model = system, system.resolved
        self.reasons: list[str] = []
        self.driven = False
        self.cycles: list[list[str]] = []
        self._only_rounding = True  # whether rounded constants may explain all that drives it
        self._largest_affinity = 0.0

        found = [Imbalance(free_diffusion_violation(system)), *self._check_exchanges()]
        found += self._check_hops_and_cycles()
        worst = max(found, key=lambda item: item.largest)
        self.violation = worst.largest
        self.where = worst.where if worst.largest > TOLERANCE else None
        self.interior_violation = max(item.interior for item in found)
        self.balanced = not self.reasons and self.violation <= TOLERANCE

        self.kd = [model.kd(number) for number in range(len(model.source.reactions))]
        self.k_asked, self.k_mesh, self.k_achieved = ([math.nan] * len(self.kd) for _ in range(3))
        self._constants = matching.constants(system)
        for constant in self._constants:
            reaction = model.steps[constant.step].reaction
            if constant.step == model.directions(reaction)[0]:  # if both have two, as written
                self.k_asked[reaction], self.k_mesh[reaction] = constant.asked, constant.meshed
                self.k_achieved[reaction] = constant.achieved
        counts = dict.fromkeys(model.species, 0)
        for start in model.starts:
            counts[start.species] += start.count
        self.conserved = {
            format_sum(weights): sum(weight * counts[name] for name, weight in weights.items())
            for weights in network.conserved_sums(model)
        }

    @cached_property
    def warnings(self) -> list[str]:
        """Sentences on what is likely not to be what was meant."""
        system = self._system
        return [*system.resolved.cautions, *cautions(system), *matching.mismatches(system)]

    def _note_drive(self, sentence: str, by_rounding: bool = False) -> None:
        """Record a sentence on something that keeps a steady current going.

        `by_rounding` says that it is so slight that rounded constants may be all there is to it.
        """
        self.driven = True
        self._only_rounding &= by_rounding
        self.reasons.append(sentence)

    def _check_exchanges(self) -> list[Imbalance]:
        """Compare the two directions of each exchange, and add to `reasons` where they differ.

        Returns the imbalance of each exchange that was checked.
        """
        system, known = self._system, dict[Hashable, Imbalance]()
        for exchange in network.exchanges(system.resolved):
            if not exchange.backward:
                self.reasons.append(f"{exchange.label} is irreversible.")
                continue
            key = likeness(system, exchange)  # like exchanges are checked only once
            if key not in known:
                known[key] = imbalance(system, exchange)
            found = known[key]
            if found.largest > TOLERANCE:
                if exchange.membrane:
                    extent = f"at {exchange.membrane!r}"
                elif found.interior > TOLERANCE:
                    extent = "away from walls too"
                else:
                    extent = "at the walls only"
                self.reasons.append(
                    f"{exchange.label} breaks it {extent}: forward and backward fluxes differ by "
                    f"up to {found.largest:.1%}, in voxel {found.where}."
                )
            if _is_driven_by_drift(system.resolved, exchange):
                self._note_drive(f"Drift carries the two sides of {exchange.label} differently.")
        return list(known.values())

    def _check_hops_and_cycles(self) -> list[Imbalance]:
        """Check each species' hops and reservoir, and then the cycles, of which reservoirs can be
        part. Returns the findings for the hops."""
        model, found = self._system.resolved, list[Imbalance]()
        activities, loses_molecules = dict[str, float](), False
        for name, balance in hop_balance(self._system).items():
            found.append(Imbalance(balance.violation))
            if balance.violation > TOLERANCE:
                self.reasons.append(f"The hops of {name} break it, by {balance.violation:.2g}.")
            if balance.circulation:
                self._note_drive(
                    f"The drift of {name} is not a gradient: it does up to "
                    f"{balance.circulation:.3g} kT of work round a closed path."
                )
            if balance.activity is None:  # it has no reservoir to make up for any losses
                loses_molecules |= balance.drains  # whether it can leave by an absorbing face
            elif math.isfinite(balance.activity):
                activities[name] = balance.activity
            else:  # its activity differs from face to face
                self._note_drive(f"The reservoir of {name} is higher in energy at some faces.")
        for cycle, affinity in network.unbalanced_cycles(model, activities):
            self._note_cycle(cycle, affinity)
        if loses_molecules:
            self.reasons.append("Molecules are lost at absorbing faces.")
        return found

    def _note_cycle(self, cycle: list[str], affinity: float) -> None:
        """Record a cycle whose equilibrium constants multiply to exp(affinity)."""
        self.cycles.append(cycle)
        self._largest_affinity = max(self._largest_affinity, affinity)
        product = math.exp(min(affinity, _LARGEST_EXPONENT))
        sentence = (
            f"The cycle {', '.join(cycle)} breaks Wegscheider's condition: its equilibrium "
            f"constants multiply to {product:.10g}, not 1."
        )
        by_rounding = affinity < 2 * len(cycle) * _ROUNDING  # each exchange has two constants
        if by_rounding:
            sentence += (
                f" That is off by only {100 * (product - 1):.2g}%, so rounding of the constants "
                "may explain it. Dividing or multiplying one of them by that product restores the "
                "balance."
            )
        else:
            sentence += f" That is a drive of {affinity:.3g} kT in each turn."
        self._note_drive(sentence, by_rounding)

    def unbinding_map(self, reaction: int = 0) -> "xr.DataArray":
        """Return the rate at which one complex unbinds, in each voxel.

        Parameters
        ----------
        reaction : int, default 0
            The index of a reaction in which a complex parts into two.

        Returns
        -------
        xarray.DataArray
            Per unit time, over x, y and z. It is NaN where no complex can be.

        Raises
        ------
        ModelError
            If the reaction has no complex that unbinds.
        """
        import xarray as xr

        from crdme.runs.results.dataset import unit_attributes, voxel_coordinates

        system, model = self._system, self._system.resolved
        number = model.directions(reaction)[-1]  # at a membrane, the unbinding if there is one
        step = model.steps[number]
        if not step.membrane:  # the number is then −1 if the reaction has no unbinding
            number, step = system.binding_step(reaction, binding=False)
        if number < 0 or len(step.before) != 1 or step.kernel is None:
            raise ModelError(f"reaction {reaction} has no complex that unbinds")
        rates = _unbinding_rates(system, number)
        coordinates = voxel_coordinates(model, system.mesh)
        attributes = {"long_name": f"rate of {step.label}"} | unit_attributes(model, 0, -1)
        return xr.DataArray(rates, coordinates, list(coordinates), "unbinding_rate", attributes)

    def _report(self, most: int | None) -> Report:
        """Return the findings as a report, with at most `most` rows in each part."""
        model, report = self._system.resolved, Report().lines("Mesh", mesh_lines(self._system))
        report.table("Species", description.species_table(model, most))
        report.table("Rate constants", description.constants_table(model, most))
        report.table(
            "Rate constants on this mesh", mesh_constants_table(model, self._constants, most)
        )
        report.lines("Events", description.event_lines(model))
        sums = [f"{abridged_sum(text, most)} = {total:,}" for text, total in self.conserved.items()]
        report.lines("Conserved totals", first_lines([s for s in sums if " - " not in s], most))
        report.lines("Conserved differences", first_lines([s for s in sums if " - " in s], most))
        verdict, fluxes_agree = self._verdict()
        # A reason can take several lines, so fewer of them are shown.
        lines = first_lines(self.reasons, None if most is None else most // 4)
        if fluxes_agree:
            lines.insert(0, f"Forward and backward fluxes agree to {self.violation:.1g}.")
        if any(change.resolved for change in model.timeline):
            lines.append("This is for the rates before any event sets them.")
        return report.lines(f"Detailed balance: {verdict}", lines).lines("Warnings", self.warnings)

    def _verdict(self) -> tuple[str, bool]:
        """Return a few words on detailed balance, and whether fluxes were found to agree."""
        if self.violation > TOLERANCE:
            return "not kept", False
        if self.driven and self._only_rounding:
            excess = 100 * math.expm1(self._largest_affinity)
            return f"off by {excess:.2g}% round a cycle, which rounding may explain", False
        if self.driven:
            return "driven, so the steady state carries a current", False
        if self.balanced:
            return "kept", True
        if any(exchange.backward for exchange in network.exchanges(self._system.resolved)):
            return "kept by every reversible step", True
        return "no reversible reaction to check", False

    def __repr__(self) -> str:
        """Return the report as text."""
        return sheet_of(self).text()

    def _repr_html_(self) -> str:
        """Return the report for a notebook."""
        return sheet_of(self).html()


def discretization_of(audit: Audit) -> Discretization:
    """Return the model on its mesh that an audit is of. This is not for users."""
    return audit._system  # noqa: SLF001


def sheet_of(audit: Audit, most: int | None = _MOST_ROWS) -> Report:
    """Return an audit as a report, with at most `most` rows in each part; or all, for None."""
    return audit._report(most)  # noqa: SLF001


def _is_driven_by_drift(model: ResolvedModel, exchange: network.Exchange) -> bool:
    """Return whether drift keeps a current going through an exchange.

    Drift shifts where a species gathers, and no rate makes up for that. So any drift of its species
    drives it, unless it turns one molecule into another, in place, that drifts and diffuses alike.
    """
    names = exchange.left + exchange.right
    species = [model.source.species[model.species_index[name]] for name in names]
    # A drift is a function of position, a constant velocity, or None.
    if not any(callable(each.drift) or any(each.drift or ()) for each in species):
        return False
    one_for_one = len(exchange.left) == len(exchange.right) == 1
    if not one_for_one or exchange.membrane or exchange.anywhere:
        return True
    first, second = species
    return (first.drift, first.diffusion) != (second.drift, second.diffusion)


def _unbinding_rates(system: Discretization, number: int) -> Array:
    """Return, over the grid, the rate at which one molecule undergoes the step of this number.

    The step has one reactant. The rate is NaN in the voxels where that species cannot be.
    """
    step, channel = system.resolved.steps[number], system.channel(number)
    name, grid = step.reactants[0], system.grid
    # `listed` has the step's events cell by cell, or is None if they are drawn from its kernel.
    if events := system.step_events(number).listed:
        # Take the mean over a voxel's cells, each by its `weight` at equilibrium.
        hops, cells = system.hop_rates(name), events.reactants[0]
        flows = np.bincount(hops.voxel[cells], events.rates * hops.weight[cells], grid.voxels)
        weights = np.bincount(hops.voxel, hops.weight, grid.voxels)
        return (flows / np.where(weights > 0, weights, np.nan)).reshape(grid.shape)
    assert step.kernel is not None
    # In the volume, the full rate is scaled by the share of the kernel that has room for the
    # products. That is the kernel's integral over the voxel's sites, per volume of the reactant.
    volumes = system.voxel_volumes(system.space(name))
    with refusals():
        totals = system.volume_events(number).quadrature.totals(_MAP_POINTS) / step.kernel.mass
    rates = channel.rate * np.minimum(totals / np.where(volumes > 0, volumes, np.nan), 1)
    if channel.share is not None:  # the rate itself differs by voxel
        rates = rates * channel.share.reshape(grid.shape)
    return rates
