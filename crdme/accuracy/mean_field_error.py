"""Estimate a mesh's error from the mean field on three meshes, each twice as coarse as the last.

The mean field has no noise, so the solutions differ by the meshes alone. The two differences show
how fast the error falls with h, and so how much of it is left. If they show no clear order, a finer
mesh is added where that is quick. The estimate has a safety factor, and is more often too high than
too low. It is blind to what all the meshes miss, and to patterns that only noise starts.

An *unknown* of the mean field is one species in one cell. A *bath* is a species of constant
concentration, which has no unknowns and no error. A model's `steps` are its one-way reactions.
h is a voxel's width, and `resolved.grid(h).h` the widths that fit the domain and are no larger. An
*order* is the power of h by which an error falls.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from crdme.accuracy.case import Case, compared_figures, error_scale, length_text
from crdme.accuracy.extrapolation import formal_order, remainder
from crdme.accuracy.features import counts_can_vary
from crdme.accuracy.sizes import places_of
from crdme.discrete.discretization import Discretization
from crdme.discrete.region_shares import RegionShares
from crdme.errors import ModelError
from crdme.model.resolved import ResolvedModel
from crdme.solvers.mean_field.solve import solve
from lattice.rates.conductances import FEW_VOXELS
from lattice.shapes.solids import Array

# Bounds on one solution, which keep it to a few seconds: its unknowns, and those times its steps.
# They count work and not time, so that the chosen h is the same on every machine.
MOST_UNKNOWNS, _MOST_WORK = 50_000, 1e7
_MOST_STEPS_IN_NETWORK = 300  # a larger network takes too long to set up twice more
_STEP_TOLERANCE = 1e-4  # of the solver, well below the errors that are looked for
_OVERHEAD_UNKNOWNS = 2_000  # a time step's fixed cost is taken as that of so many unknowns
_FEWEST_VOXELS = 8  # along the longest side of the finest mesh, which leaves two for the coarsest
_MOST_FINER = 2  # meshes that are added to find a clear order; each has 4 or 8 times the cells
_TURNS = 3  # of a count from rising to falling or back, from which it is taken to oscillate
_LEAST_SWING = 0.01  # of a count's peak; a smaller change between two times is no rise or fall
_TOO_SLOW = "not estimated: the mean field would take too long. Use converge"


class _TooMuchWork(Exception):
    """The mean field would take longer than an estimate is worth."""


@dataclass(frozen=True)
class ErrorEstimate:
    """The estimated relative error of each species' counts on one mesh.

    Attributes
    ----------
    errors
        Per species, the largest over the whole domain and its regions. Empty if there is a `note`.
    regions
        Per species, the region of that error, or None for the whole domain.
    orders
        Per species, the power of h by which that error was taken to fall.
    meshes
        The widths of the meshes that were compared, as text, from the finest.
    note
        Why no comparison was made.
    """

    errors: dict[str, float]
    regions: dict[str, str | None]
    orders: dict[str, float]
    meshes: tuple[str, ...] = ()
    note: str = ""

    @property
    def worst(self) -> float:
        """The largest of the errors, or zero if there are none."""
        return max(self.errors.values(), default=0.0)

    def count_name(self, species: str) -> str:
        """Return the name of a species' worst count, such as "Ca in 'head'"."""
        region = self.regions[species]
        return f"{species} in {region!r}" if region else species

    def lines(self, most: int = 12) -> list[str]:
        """Return the estimate as lines of text, for the `most` species with the largest errors."""
        if self.note:
            return [self.note]
        names = sorted(self.errors, key=lambda name: -self.errors[name])
        meshes = f"{', '.join(self.meshes[:-1])} and {self.meshes[-1]}"
        lines = [f"from the mean field at h = {meshes}, with a margin for safety"]
        for name in names[:most]:
            percent = f"{self.errors[name]:.1%}"
            lines.append(
                f"{self.count_name(name)}: {'under 0.1%' if percent == '0.0%' else percent}"
            )
        if len(names) > most:
            lines.append(f"and {len(names) - most:,} more, with smaller errors")
        return lines

    def as_dict(self) -> dict[str, object]:
        """Return the estimate as plain data, for JSON."""
        species = {
            name: {"error": error, "region": self.regions[name], "order": self.orders[name]}
            for name, error in self.errors.items()
        }
        return {"species": species, "note": self.note or None}


def estimate_error(case: Case, h: Array | float, negligible: float = 0.01) -> ErrorEstimate:
    """Return the estimated error of each species' counts, with voxels no wider than h.

    It compares h, 2h and 4h. Where h has more than MOST_UNKNOWNS unknowns it compares three coarser
    meshes, and scales their error down to h. Where coarser meshes would mislead, it compares h/2, h
    and 2h. Finer meshes are added, if they are quick to solve, while an error above `negligible`
    rests on an order that is unclear. `case` is the model with its output times.

    It gives up, and does not coarsen, if the network is too large, if h/2 is needed and has too
    many unknowns, or if either of the first two meshes is refused or takes too many time steps. If
    no comparison is made, the result has only a `note` that says why.
    """
    resolved, times = case.resolved, case.compared_times()
    if not counts_can_vary(resolved):
        return _none("none in the mean: every species stays evenly spread")
    if not len(times):
        return _none("not estimated: give t_end")
    if len(resolved.steps) > _MOST_STEPS_IN_NETWORK:
        return _none("not estimated: the network is too large to solve quickly. Use converge")
    widths = resolved.grid(np.ones(resolved.dim) * h).h
    scale = _finest_scale(resolved, widths)
    if unknowns(resolved, widths * scale) > MOST_UNKNOWNS:
        return _none(_TOO_SLOW)
    try:
        meshes, solutions = _solve_on_meshes(resolved, widths * scale, times)
    except _TooMuchWork:
        return _none(_TOO_SLOW)
    except ModelError as error:
        return _none(f"not estimated: on a second mesh, {error}")
    if len(meshes) < 2:
        return _none("not estimated: no coarser mesh differs from this one")
    highest_order = formal_order(resolved)
    errors, orders, is_clear = _errors_at(widths, meshes, solutions, highest_order)
    for _ in range(_MOST_FINER):
        finer = resolved.grid(meshes[-1] / 2).h
        if (is_clear | (errors <= negligible)).all() or unknowns(resolved, finer) > MOST_UNKNOWNS:
            break
        try:
            solutions.append(_counts(resolved, finer, times))
        except (ModelError, _TooMuchWork):
            break  # the estimate so far stands
        meshes.append(finer)
        errors, orders, is_clear = _errors_at(widths, meshes, solutions, highest_order)
    places, worst = [None, *resolved.regions], errors.argmax(axis=0)
    varying = [(n, name) for n, name in enumerate(resolved.species) if name not in resolved.baths]
    return ErrorEstimate(
        {name: float(errors[worst[n], n]) for n, name in varying},
        {name: places[worst[n]] for n, name in varying},
        {name: float(orders[worst[n], n]) for n, name in varying},
        tuple(length_text(resolved, mesh.max()) for mesh in reversed(meshes)),
    )


def _finest_scale(resolved: ResolvedModel, widths: Array) -> float:
    """Return the factor on the voxel widths that gives the finest of the meshes to compare.

    It is 0.5 where coarser meshes would mislead, and otherwise the least power of √2, from 1 up,
    that leaves few enough unknowns. A start's `counts` is an array of molecules by voxel, or None.
    """
    voxels = np.round((resolved.high - resolved.low) / widths)
    has_array = any(start.counts is not None for start in resolved.starts)
    if has_array or voxels.max() < _FEWEST_VOXELS:  # an array of counts cannot be coarsened
        return 0.5
    # Up to FEW_VOXELS between two absorbing faces have corrected rates. If 2h has that correction
    # and h has not, the two err alike, and their difference hides the error.
    loses_correction = any(
        faces == ("absorb", "absorb") and FEW_VOXELS < count <= 2 * FEW_VOXELS
        for faces, count in zip(resolved.faces, voxels)
    )
    if loses_correction and unknowns(resolved, widths / 2) <= MOST_UNKNOWNS:
        return 0.5
    scale = 1.0
    while unknowns(resolved, widths * scale) > MOST_UNKNOWNS:
        scale *= np.sqrt(2)
    return scale


def _solve_on_meshes(
    resolved: ResolvedModel, finest: Array, times: Array
) -> tuple[list[Array], list[Array]]:
    """Solve the mean field at 1, 2 and 4 times these voxel widths.

    Returns the widths as fitted to the domain, and the counts on each, both from the coarsest. A
    mesh that is the same as a finer one is left out, and so is a third that the model refuses.
    """
    meshes: list[Array] = []
    solutions: list[Array] = []
    for factor in (1, 2, 4):
        widths = resolved.grid(finest * factor).h
        if meshes and (widths == meshes[0]).all():
            continue
        try:
            solutions.insert(0, _counts(resolved, widths, times))
        except (ModelError, _TooMuchWork):
            if len(meshes) < 2:
                raise
            break
        meshes.insert(0, widths)
    return meshes, solutions


def _errors_at(
    widths: Array, meshes: list[Array], solutions: list[Array], highest_order: int
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Return the relative errors at these voxel widths, their orders, and whether those are clear.

    All three are over (place, species). `meshes` are voxel widths, from the coarsest, and
    `solutions` the counts on each, over (time, place, species). Each error is the largest of those
    in a count's last value, peak and mean. An order is clear if the three finest meshes show it,
    and it is at least 1. `highest_order` is the order that theory gives the model's leading error,
    1 or 2.
    """
    finest = solutions[-1]
    figures = np.array([compared_figures(counts) for counts in solutions])
    # `figures` is over (mesh, figure, place, species), and figure 0 is the last value.
    # An oscillation drifts in phase from one mesh to another, so its last value is left out.
    figures[:, 0] = np.where(_oscillates(finest), figures[-1, 0], figures[:, 0])
    sizes = _relative_sizes(np.array(meshes[-3:]))
    # These are the errors that remain on the finest mesh, in molecules, with a safety factor.
    errors, orders, is_seen = remainder(sizes, np.diff(figures[-3:], axis=0), highest_order)
    if (widths >= meshes[-1]).all():
        # The mesh in question is off by its distance from the finest, and by that one's error.
        asked = int(np.argmin([abs(mesh / widths - 1).max() for mesh in meshes]))
        errors = errors + abs(figures[asked] - figures[-1])
    else:  # it is finer than any that was solved; an order below 1 does not last as h falls
        errors = errors * float((widths / meshes[-1]).max()) ** np.maximum(orders, 1)
    errors = errors / error_scale(finest, species_peak=finest[:, 0].max(axis=0))
    worst = errors.argmax(axis=0)
    return errors.max(axis=0), np.choose(worst, orders), np.choose(worst, is_seen & (orders >= 1))


def _relative_sizes(meshes: Array) -> Array:
    """Return one voxel width for each of some meshes, given their widths over (mesh, axis).

    The results fall from mesh to mesh. They are absolute lengths, and are not normalised.

    Fitted to the domain, the axes do not all halve exactly. The one with the narrowest voxels is
    taken, as the likeliest to matter, among those that change each time. If none does, the size is
    the geometric mean of the widths.
    """
    changing = np.flatnonzero((np.diff(meshes, axis=0) < 0).all(axis=0))
    if not len(changing):
        return meshes.prod(axis=1) ** (1 / meshes.shape[1])
    return meshes[:, changing[meshes[-1, changing].argmin()]]


def unknowns(resolved: ResolvedModel, h: Array) -> float:
    """Return about how many unknowns the mean field has, with voxels of these widths."""
    places, voxel = places_of(resolved), float(resolved.grid(h).h.prod())
    total = 0.0
    for name in resolved.species:
        cells = places.place(resolved.region_by_species[name]).volume / voxel
        if resolved.membrane_by_species[name]:  # about as many as lie on the walls of a cube
            cells = min(cells, 2 * resolved.dim * cells ** (1 - 1 / resolved.dim))
        total += 0 if name in resolved.baths else cells
    return total


def _none(note: str) -> ErrorEstimate:
    """Return the estimate that has no figures, for this reason."""
    return ErrorEstimate({}, {}, {}, note=note)


def _counts(resolved: ResolvedModel, h: Array, times: Array) -> Array:
    """Return the mean field's counts over (time, place, species), with voxels of widths h.

    The places are the whole domain and then each region. Raises _TooMuchWork if the solver needs
    too many time steps.

    `refine` lets an array of initial counts be coarser than the mesh. "averaged" rates are not
    matched to the particle model's constants. `sampled=False` skips the check that the model can be
    sampled. A `rough` solution lumps each kernel that is narrow beside a voxel.
    """
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they are of another mesh
        system = Discretization(resolved, h, refine=True, rates="averaged", sampled=False)
        shares = RegionShares(system) if resolved.regions else None
    steps_left = _MOST_WORK / max(unknowns(resolved, h), _OVERHEAD_UNKNOWNS)

    def count_step(_: float) -> None:
        """Stop the solver once it has used up its steps."""
        nonlocal steps_left
        if (steps_left := steps_left - 1) < 0:
            raise _TooMuchWork

    counts = np.zeros((len(times), 1 + len(resolved.regions), len(resolved.species)))
    snapshots = solve(system, times, _STEP_TOLERANCE, count_step, rough=True)
    for time, row, snapshot in zip(times, counts, snapshots):
        row[0] = snapshot.counts
        if shares:
            for name, table in shares.at(time).items():  # each region's share of each cell
                row[1:, resolved.species_index[name]] = table @ snapshot.cell_amounts(name)
    return counts


def _oscillates(counts: Array) -> NDArray[np.bool_]:
    """Return whether each of some counts, given over (time, ...), turns at least _TURNS times."""
    changes = np.diff(counts, axis=0)
    directions = np.sign(changes) * (abs(changes) > _LEAST_SWING * counts.max(axis=0))
    turns = np.zeros(counts.shape[1:], np.int64)
    latest = np.zeros(counts.shape[1:])  # the last direction that was not zero
    for direction in directions:
        turns += direction * latest < 0
        latest = np.where(direction, direction, latest)
    return turns >= _TURNS
