"""Whether a model keeps detailed balance on a mesh, and if not, why."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from crdme.analysis import network
from crdme.analysis.balance import Imbalance, hop_imbalance, imbalance
from crdme.discrete.discretization import Discretization, discretization
from crdme.errors import ModelError, refusals
from crdme.model.description import amount, constants_table, species_table, sum_text
from crdme.model.model import Model
from crdme.sheet import Sheet

if TYPE_CHECKING:
    import xarray as xr

TOLERANCE = 1e-10
_MAP_POINTS = 2e7


def audit(model: Model, h: Any = None) -> "Audit":
    """Check detailed balance from the forward and backward rates on the mesh, and round the
    network's cycles. Irreversible and driven models are described, not refused."""
    return Audit(discretization(model, h))


class Audit:
    """Made by `audit`.

    balanced: whether the model keeps detailed balance.
    reasons: sentences that say why it does not.
    violation: the largest relative difference between an event's forward and backward fluxes.
    where: the voxel of that event's site, or None.
    interior_violation: the largest at sites that no wall can affect.
    kd: per reaction, the backward rate constant over the forward one; NaN if irreversible.
    conserved: the sums of counts that never change, each with its total.
    cycles: those that break Wegscheider's condition, as lists of equations.
    """

    def __init__(self, system: Discretization) -> None:
        self._system, scheme = system, system.scheme
        self.reasons: list[str] = []
        found = [Imbalance(hop_imbalance(system))]
        alike: dict[Any, Imbalance] = {}
        for exchange in network.exchanges(scheme):
            if not exchange.backward:
                self.reasons.append(f"{exchange.label} is irreversible.")
                continue
            numbers = exchange.forward + exchange.backward
            rules = tuple(system.network.channels[n].rule for n in numbers)
            single = len(numbers) == 2 and len({scheme.steps[n].reaction for n in numbers}) == 1
            key = (
                (rules, max(scheme.steps[n].orderings for n in numbers))
                if single
                else exchange.label
            )
            if key not in alike:
                alike[key] = imbalance(system, exchange)
            found.append(own := alike[key])
            if own.largest > TOLERANCE:
                extent = "away from walls too" if own.interior > TOLERANCE else "at the walls only"
                self.reasons.append(
                    f"{exchange.label} breaks it {extent}: forward and backward fluxes differ by "
                    f"up to {own.largest:.1%}, in voxel {own.where}."
                )
        worst = max(found, key=lambda item: item.largest)
        self.violation = worst.largest
        self.where = worst.where if worst.largest > TOLERANCE else None
        self.interior_violation = max(item.interior for item in found)
        self.cycles: list[list[str]] = []
        for cycle, affinity in network.unbalanced_cycles(scheme):
            self.cycles.append([link.label for link, _ in cycle])
            self.reasons.append(
                f"The cycle {', '.join(self.cycles[-1])} breaks Wegscheider's condition: its "
                f"equilibrium constants multiply to {math.exp(min(affinity, 700)):.10g}, not 1."
            )
        if scheme.absorbing:
            self.reasons.append("Molecules are lost at absorbing faces.")
        self.balanced = not self.reasons and self.violation <= TOLERANCE
        self.kd = [scheme.kd(number) for number in range(len(scheme.source.reactions))]
        counts = dict(zip(scheme.species, scheme.initial.tolist()))
        self.conserved = {
            sum_text(weights): sum(weight * counts[name] for name, weight in weights.items())
            for weights in network.conserved(scheme)
        }

    def unbinding_map(self, reaction: int = 0) -> "xr.DataArray":
        """The rate at which one complex unbinds, over the voxels; NaN where none can be."""
        import xarray as xr

        from crdme.runs.dataset import units, voxel_coordinates

        system, scheme = self._system, self._system.scheme
        number, step = system.step(reaction, binding=False)
        if number < 0 or not step.before or step.kernel is None:
            raise ModelError(f"reaction {reaction} has no complex that unbinds")
        volumes = system.voxel_volumes(system.space(step.reactants[0]))
        with refusals():
            totals = system.quadrature(number).totals(_MAP_POINTS) / step.kernel.mass
        rates = step.rate * np.minimum(totals / np.where(volumes > 0, volumes, np.nan), 1)
        coordinates = voxel_coordinates(scheme, system.mesh)
        attributes = {"long_name": f"rate of {step.label}"} | units(scheme, 0, -1)
        return xr.DataArray(rates, coordinates, list(coordinates), "unbinding_rate", attributes)

    def __repr__(self) -> str:
        return sheet_of(self).text()

    def _repr_html_(self) -> str:
        return sheet_of(self).html()


def discretization_of(audit: Audit) -> Discretization:
    return audit._system  # noqa: SLF001


def sheet_of(audit: Audit) -> Sheet:
    system = discretization_of(audit)
    sheet = Sheet().lines("Mesh", _mesh_lines(system))
    sheet.table("Species", species_table(system.scheme))
    sheet.table("Rate constants", constants_table(system.scheme))
    sheet.lines("Conserved totals", [f"{name} = {n:,}" for name, n in audit.conserved.items()])
    kept = [f"Forward and backward fluxes agree to {audit.violation:.1g}."] * audit.balanced
    return sheet.lines(
        f"Detailed balance: {'kept' if audit.balanced else 'not kept'}", kept + audit.reasons
    )


def _mesh_lines(system: Discretization) -> list[str]:
    scheme = system.scheme
    shape, volume = (
        " × ".join(map(str, system.grid.shape)),
        amount(scheme, system.mesh.volume(), scheme.dim, 0),
    )
    lines = [f"{shape} voxels of {amount(scheme, system.h, 1, 0)}; volume {volume}"]
    if len(pieces := system.mesh.pieces()) > 1:
        lines.append(
            f"{len(pieces)} disconnected pieces; the largest holds {pieces[0] / sum(pieces):.2%}"
        )
    radii = {s.kernel.radius for s in scheme.steps if s.kernel and len(s.before) == 2} - {0}
    ratios = ", ".join(f"{radius / max(system.h):.3g}" for radius in sorted(radii)[:10])
    return lines + [f"ε/h = {ratios}"] * bool(radii)
