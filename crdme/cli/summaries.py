"""What `run` and `converge` print: plain data for --json, and the same as a report.

A *result* is the Dataset of a simulation. That of a *sweep* has one more dimension for each
parameter that was varied, and a *point* is one combination of their values. An *observable* is a
weighted sum of species. A table is a list of rows of text, of which the first is its heading.
"""

import json
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from crdme.report import Report
from crdme.runs.results.files import swept_parameters
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    import xarray as xr

Summary = tuple[dict[str, Any], Report]
"""The same findings twice: as data for --json, and as a report to read."""

_MOST_ROWS = 40  # of species or of reactions in a report; the JSON has them all
_SETTINGS = (
    "method", "h", "rates", "dt", "continuous", "volume", "seed", "length_unit", "time_unit",
)  # fmt: skip


class _Statistics(NamedTuple):
    """The mean over runs, the runs' standard deviation, and the mean's standard error.

    The last two are NaN if there is only one run.
    """

    mean: Array
    std: Array
    error: Array


def as_json(data: dict[str, Any]) -> str:
    """Write a summary's data as JSON, with null for NaN and infinity, which JSON lacks."""
    # The first pass turns numpy's values into lists and numbers; reading it back finds the NaNs.
    text = json.dumps(data, default=lambda value: np.asarray(value).tolist())
    return json.dumps(json.loads(text, parse_constant=lambda _: None), indent=2)


def _estimate(value: float, error: float) -> str:
    """Write a value ± its error, with the error to two digits and the value to the same place.

    If the error is 0 or not finite, or the value is not finite, the value is written alone.
    """
    if not 0 < error < math.inf or not math.isfinite(value):
        return f"{value:.7g}"
    # The significant digits from the value's first down to the error's second.
    digits = math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)) + 2
    whole_digits = len(str(int(value)))  # with fewer, it would be written with an exponent
    return f"{value:.{max(digits, whole_digits)}g} ± {error:.2g}"


def _at_the_end(variable: "xr.DataArray", *dims: str) -> _Statistics:
    """Return the statistics over runs of a variable at the last time.

    `dims` are its other dimensions, in the order that the statistics' axes are to have.
    """
    last = variable.isel(time=-1).transpose(*dims, "run").to_numpy()
    runs = variable.sizes["run"]
    std = last.std(axis=-1, ddof=1) if runs > 1 else np.full(last.shape[:-1], np.nan)
    return _Statistics(last.mean(axis=-1), std, std / math.sqrt(runs))


def of_run(result: "xr.Dataset", mean_field: "xr.Dataset | None" = None) -> Summary:
    """Summarize a simulation or a sweep at its last time, beside the mean field if it is given."""
    data = {name: result.attrs[name] for name in _SETTINGS if name in result.attrs}
    data |= {"runs": result.sizes["run"], "t_end": float(result["time"][-1])}
    report = Report().lines("Simulation", [_settings_line(data)])
    parameters = swept_parameters(result)
    if parameters:
        data["parameters"] = {name: result[name].values for name in parameters}
    suffix = " at the end (mean ± standard error)" if data["runs"] > 1 else " at the end"
    # The report of a large network shows its observables in place of its species and reactions.
    observables_only = result.sizes["species"] > _MOST_ROWS and "observables" in result
    # Each is a title in the report, a key in the data, and the result's variable and its dimension.
    for title, key, variable, dim in [
        ("Observables", "observables", "observables", "observable"),
        ("Molecules", "species", "counts", "species"),
    ]:
        if variable not in result:
            continue
        names = result[dim].values.tolist()
        found = _at_the_end(result[variable], dim, *parameters)
        data[key] = {
            name: {"mean": mean, "std": std, "standard_error": error}
            for name, mean, std, error in zip(names, *found)
        }
        solved = {}
        if mean_field is not None:
            solved = dict(zip(names, _at_the_end(mean_field[variable], dim, *parameters).mean))
            data.setdefault("mean_field", {}).update(solved)
        if key == "species" and observables_only:
            report.lines("Molecules", [f"{len(names):,} species; --json lists their counts"])
        elif parameters:
            report.table(title + suffix, _sweep_table(result, parameters, names, found))
        else:
            report.table(title + suffix, _shortened(_counts_table(dim, names, found, solved)))
    regions, events = _regions(result, data), _events(result, data)
    if not parameters and not observables_only:
        report.table("By region", _shortened(regions)).table("Events per run", _shortened(events))
    return data, report


def _shortened(rows: list[list[str]]) -> list[list[str]]:
    """Cut a long table, and end it with a row that says how much is left out."""
    if len(rows) <= _MOST_ROWS + 2:  # the heading, and one row that the note would only replace
        return rows
    rest = f"and {len(rows) - 1 - _MOST_ROWS:,} more; see --json"
    return [*rows[: 1 + _MOST_ROWS], [rest] + [""] * (len(rows[0]) - 1)]


def _settings_line(data: dict[str, Any]) -> str:
    """Say in one line what was simulated.

    `data` has those of `_SETTINGS` that apply to the method. "h" is the voxels' widths by axis.
    "rates" names how the mesh's reaction rates were made, and is left out if it is "auto".
    """
    length = f" {data['length_unit']}" if "length_unit" in data else ""
    time = f" {data['time_unit']}" if "time_unit" in data else ""
    end = f"to t = {data['t_end']:g}{time}"
    if data.get("method") == "mean-field":
        parts = [f"The mean field {end}"]
    else:
        parts = [f"1 run {end}" if data["runs"] == 1 else f"{data['runs']:,} runs {end}"]
        parts += [f"{name} {data[name]}" for name in ("seed", "method") if name in data]
    if "h" in data:
        parts.append(f"h = {' × '.join(f'{h:.4g}' for h in data['h'])}{length}")
    if data.get("rates", "auto") != "auto":
        parts.append(f"{data['rates']} rates")
    if "dt" in data:
        parts.append(f"dt = {data['dt']:g}{time}")
    return ", ".join(parts)


def _counts_table(
    heading: str, names: list[str], found: _Statistics, mean_field: dict[str, float]
) -> list[list[str]]:
    """Tabulate the mean and spread of some counts, and their mean field unless that is empty."""
    rows = [[heading, "mean", "std", "mean field"]]
    for name, mean, std, error in zip(names, *found):
        spread = "" if np.isnan(std) else f"{std:.4g}"
        rows.append(
            [name, _estimate(mean, error), spread, f"{mean_field[name]:.6g}" if mean_field else ""]
        )
    return rows


def _sweep_table(
    result: "xr.Dataset", parameters: list[str], names: list[str], found: _Statistics
) -> list[list[str]]:
    """Tabulate some counts with a row for each point of a sweep."""
    headings = []
    for parameter in parameters:
        unit = result[parameter].attrs.get("units")
        headings.append(f"{parameter} ({unit})" if unit else parameter)
    rows = [[*headings, *names[:_MOST_ROWS]]]
    for point in np.ndindex(found.mean.shape[1:]):
        values = [f"{result[name].values[n]:g}" for name, n in zip(parameters, point)]
        means, errors = found.mean[:_MOST_ROWS, *point], found.error[:_MOST_ROWS, *point]
        rows.append([*values, *map(_estimate, means, errors)])
    return rows


def _regions(result: "xr.Dataset", data: dict[str, Any]) -> list[list[str]]:
    """Add the last counts by region to `data`, and return their table unless it is a sweep.

    `data` must have its "species" already. There are no rows if the result has no counts by region.
    """
    if "region_counts" not in result:
        return []
    parameters = swept_parameters(result)
    regions = result["region"].values.tolist()[1:]  # the first is the whole domain
    counts = result["region_counts"].sel(region=regions)
    mean, _, error = _at_the_end(counts, "species", "region", *parameters)
    species = list(data["species"])
    data["regions"] = {name: dict(zip(species, mean[:, n])) for n, name in enumerate(regions)}
    if parameters:
        return []
    rows = [[name, *map(_estimate, mean[n], error[n])] for n, name in enumerate(species)]
    return [["species", *regions], *rows]


def _events(result: "xr.Dataset", data: dict[str, Any]) -> list[list[str]]:
    """Add the mean firings, absorbed molecules and hops of a run to `data`.

    Returns their table, or no rows for a sweep. A firing is one event of a reaction, in either of
    its two directions. The row of hops is left out if there were none, as in Brownian dynamics.
    """
    parameters = swept_parameters(result)
    fired = result["fired"].mean("run").transpose("reaction", "direction", ...).to_numpy()
    data["fired"] = {
        name: {"forward": forward, "reverse": reverse}
        for name, (forward, reverse) in zip(result["reaction"].values.tolist(), fired)
    }
    if "absorbed" in result:
        absorbed = _at_the_end(result["absorbed"], "species", *parameters).mean
        data["absorbed"] = dict(zip(data["species"], absorbed))
    data["hops"] = result["hops"].mean("run").to_numpy()
    if parameters:
        return []
    rows = [["", "forward", "reverse"]]
    for name, counts in data["fired"].items():
        rows.append([name, f"{counts['forward']:.6g}", f"{counts['reverse']:.6g}"])
    for name, count in data.get("absorbed", {}).items():
        rows.append([f"{name} absorbed", f"{count:.6g}", ""])
    if data["hops"]:
        rows.append(["hops", f"{data['hops']:.4g}", ""])
    return rows


def of_study(study: "xr.Dataset") -> Summary:
    """Summarize a refinement study: its values as h or dt falls, and its verdict."""
    refined = str(study["value"].dims[0])  # "h" or "dt"
    names = "observable", "statistic", "verdict", "message", "seed"
    data = {name: study.attrs[name] for name in names if name in study.attrs}
    data |= {str(name): study[name].to_numpy() for name in [refined, *study.data_vars]}

    def entry(prefix: str, *index: int) -> str:
        """Write the entry at `index` of the variable PREFIXvalue, with ± its PREFIXerror if any.

        The prefix names a method that was compared, and is "" for the one that was studied. The
        text is empty if the study lacks that method.
        """
        if f"{prefix}value" not in data:
            return ""
        error = data[f"{prefix}error"][index] if f"{prefix}error" in data else 0.0
        return _estimate(data[f"{prefix}value"][index], error)

    rows = [[refined, "value", "method", "classic RDME", "mean field"]]
    for n, step in enumerate(data[refined]):
        others = entry("rdme_", n), entry("mean_field_", n)
        rows.append([f"{step:.6g}", entry("", n), data["method"][n], *others])
    if "bd_value" in data:  # Brownian dynamics has one value, and no h
        rows.append(["none", entry("bd_"), study.attrs["bd_method"], "", ""])
    title = f"The {data['observable']}"
    if unit := study["value"].attrs.get("units"):
        title += f", in {unit}"
    return data, Report().table(title, rows).lines("Verdict", [data["message"]])
