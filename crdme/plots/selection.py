"""Which species, observables and times a picture shows, and how they are labelled.

An *observable* is a weighted sum of species, and a *bath* is a constant species. A *frame* is a
snapshot of where a run's molecules are. A result with `voxel_mean` has kept only its frames' mean
over the runs. A species from an SBML or rule-based file may have a longer name that it was
*imported* with.
"""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from crdme.analysis.observing import names
from crdme.analysis.observing.frames import Frames
from crdme.drawing.canvas import literal, pretty_unit, with_unit
from crdme.errors import ModelError, shown
from crdme.model.parsing.quantities import parse_unit

Z95 = 1.96  # standard errors in a 95% band
MOST_CURVES = 12  # in one picture, unless they are named
MOST_PANELS = 6  # likewise
_LONGEST_LABEL = 44  # characters; the names of a rule-based network run to hundreds

_MOLECULES_PER_M3_IN_A_MOLAR = 6.02214076e26

NamesRequest = str | Iterable[str] | None
"""The species and observables that the user names, or None for the default."""

TimeRequest = float | tuple[float, float] | None
"""One time, a span of time, or None for the default."""


class Selection(NamedTuple):
    """The species and observables to draw."""

    labels: dict[str, str]  # by name
    note: str  # says what was left out; empty if nothing was


class Moment(NamedTuple):
    """The output times whose mean is drawn."""

    indices: list[int]
    label: str  # such as "t = 2 s"


def listed_names(species: object) -> list[str]:
    """Return the user's `species` as a list with no repeats; empty if none was given."""
    if species is None or isinstance(species, str):
        return [species] if species else []
    if not isinstance(species, Iterable):
        raise ModelError(f"species: must be a name or a list of names, not {shown(species)}")
    return list(dict.fromkeys(map(str, np.ravel(list(species)))))


def select(
    result: xr.Dataset,
    species: NamesRequest,
    most: int = MOST_CURVES,
    frames: Frames | None = None,
    among: Iterable[str] | None = None,
) -> Selection:
    """Return the names that the user gave, or else up to `most` that suit the result.

    By default the observables come first, then the species, if there is room for them all. If there
    is not, the observables alone are taken, or the species if there are no observables. If those
    are still too many, the ones with the highest peaks are kept. A bath would dwarf the rest, so it
    must be named, unless there is nothing else.

    Frames hold no baths, so with `frames` an observable that includes one is left out. With
    `among`, only those names are taken. Neither limits the names that the user gave.
    """
    if wanted := [names.checked_name(result, name) for name in listed_names(species)]:
        return Selection(_labels(result, wanted), "")
    described, held = names.described_species(result), names.species_names(result)
    # The species that are not baths; or all of them, if that leaves none.
    plain = [name for name in held if not described.get(name, {}).get("constant")] or held
    # An observable is left out if a selection from the result has dropped any species.
    observables = names.observable_names(result) if names.holds_all_species(result) else []
    if frames:
        observables = [name for name in observables if frames.is_held(name)]
    if among is not None:
        allowed = set(among)
        plain, observables = ([n for n in group if n in allowed] for group in (plain, observables))
    if len(observables) + len(plain) <= most:
        return Selection(_labels(result, [*observables, *plain]), "")
    candidates, what = (observables, "observables") if observables else (plain, "species")
    if len(candidates) <= most:
        return Selection(_labels(result, candidates), "")
    if "counts" not in result:  # there is nothing to rank them by
        note = f"the first {most} of {len(candidates):,} {what}"
        return Selection(_labels(result, candidates[:most]), note)
    variable, dim = ("observables", "observable") if observables else ("counts", "species")
    values = result[variable].sel({dim: candidates})
    peaks = values.max([other for other in values.dims if other != dim]).to_numpy()
    chosen = [candidates[n] for n in sorted((-peaks).argsort(kind="stable")[:most])]
    return Selection(
        _labels(result, chosen), f"the {most} most numerous of {len(candidates):,} {what}"
    )


def _labels(result: xr.Dataset, chosen: list[str]) -> dict[str, str]:
    """Label each name with itself, and with as much as fits of the name it was imported with."""
    imported, labels = names.display_names(result), {}
    for name in chosen:
        label = f"{name}: {imported[name]}" if name in imported else name
        if name in imported and len(label) > _LONGEST_LABEL:
            label = label[: max(_LONGEST_LABEL - 1, len(name) + 1)] + "…"
        labels[name] = label
    return labels


def time_text(time: xr.DataArray) -> str:
    """Return one time with its unit, such as "0.5 ms"."""
    return f"{float(time):.4g} {pretty_unit(time.attrs.get('units', ''))}".strip()


def moment_at(times: xr.DataArray, request: TimeRequest) -> Moment:
    """Return the output time nearest to the one asked for, those within a span, or the last."""
    values = times.to_numpy()
    if isinstance(request, tuple):
        slack = 1e-9 * max(map(abs, request))  # so that round-off drops neither end
        indices = np.flatnonzero((values >= request[0] - slack) & (values <= request[1] + slack))
        if not len(indices):
            raise ModelError(
                f"time: the result has none from {request[0]:g} to {request[1]:g}; its times run "
                f"from {values[0]:g} to {time_text(times[-1])}"
            )
    else:
        indices = np.array([len(values) - 1 if request is None else abs(values - request).argmin()])
    last = time_text(times[indices[-1]])
    if len(indices) == 1:
        return Moment(indices.tolist(), f"t = {last}")
    return Moment(indices.tolist(), f"mean over t = {values[indices[0]]:.4g} to {last}")


def axis_label(array: xr.DataArray, name: str | None = None) -> str:
    """Return an array's name, or another, with the array's unit."""
    return with_unit(name or str(array.name), array.attrs.get("units", ""))


def add_molar_axis(axes: Axes, length_unit: str, side: Literal["left", "right"]) -> None:
    """Repeat a vertical scale of molecules per volume on one side, in nM, µM or mM.

    The scale must be in molecules per cubic `length_unit`.
    """
    molar = 1 / (
        parse_unit(length_unit).value ** 3 * _MOLECULES_PER_M3_IN_A_MOLAR
    )  # of 1 per unit³
    top = molar * max(map(abs, axes.get_ylim()))
    if top < 1e-6:
        name, factor = "nM", molar * 1e9
    elif top < 1e-3:
        name, factor = "µM", molar * 1e6
    else:
        name, factor = "mM", molar * 1e3
    to_molar_and_back = (lambda c: np.multiply(c, factor), lambda c: np.divide(c, factor))
    literal(axes.secondary_yaxis(side, to_molar_and_back).set_ylabel(name))


def runs_text(result: xr.Dataset) -> str:
    """Say over how many runs a picture of frames is the mean; nothing if it is of one."""
    runs = run_count(result)
    return f"mean of {runs:,} runs" if runs > 1 else ""


def run_count(result: xr.Dataset) -> int:
    """Return the number of runs in the mean of a result's frames.

    `voxel_mean` has no dimension of runs, so it stays the mean of all of them when one is selected.
    A result that has it and only one run is therefore taken to be of the number requested.
    """
    runs = result.sizes.get("run", 1)
    if runs == 1 and "voxel_mean" in result:
        return max(runs, int(result.attrs.get("runs_requested", 1)))  # `run` was selected away
    return runs


def joined(*parts: str) -> str:
    """Join the parts of a title that are not empty."""
    return ", ".join(filter(None, parts))
