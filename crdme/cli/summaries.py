"""What the commands print: plain data for --json, and the same as text."""

import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from crdme.analysis.auditing import Audit, discretization_of, sheet_of
from crdme.discrete.forecast import forecast
from crdme.model.description import constants_table
from crdme.model.settings import cores
from crdme.runs.results import swept
from crdme.sheet import Sheet

if TYPE_CHECKING:
    import xarray as xr

Summary = tuple[dict[str, Any], Sheet]


def as_json(data: dict[str, Any]) -> str:
    """JSON has no NaN or infinity; they become null."""
    text = json.dumps(data, default=lambda value: np.asarray(value).tolist())
    return json.dumps(json.loads(text, parse_constant=lambda _: None), indent=2)


def _estimate(value: float, error: float) -> str:
    if not 0 < error < math.inf or not math.isfinite(value):
        return f"{value:.7g}"
    digits = max(math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)) + 2, 1)
    return f"{value:.{max(digits, len(str(int(value))))}g} ± {error:.2g}"


def of_run(result: "xr.Dataset") -> Summary:
    attributes, runs, keys = result.attrs, result.sizes["run"], swept(result)
    names = ("method", "h", "dt", "volume", "seed", "length_unit", "time_unit")
    data = {name: attributes[name] for name in names if name in attributes}
    data |= {"runs": runs, "t_end": float(result["time"][-1])}
    last = result["counts"].isel(time=-1).transpose("species", *keys, "run").to_numpy()
    mean = last.mean(axis=-1)
    std = last.std(axis=-1, ddof=1) if runs > 1 else np.full(mean.shape, np.nan)
    error, species = std / math.sqrt(runs), result["species"].values.tolist()
    data["species"] = {
        name: {"mean": mean[n], "std": std[n], "standard_error": error[n]}
        for n, name in enumerate(species)
    }
    fired = result["fired"].mean("run").transpose("reaction", "direction", ...)
    reactions = dict(zip(result["reaction"].values.tolist(), fired.to_numpy()))
    data["fired"] = {
        name: {"forward": ways[0], "reverse": ways[1]} for name, ways in reactions.items()
    }
    if "absorbed" in result:
        lost = result["absorbed"].isel(time=-1).mean("run").transpose("species", ...).to_numpy()
        data["absorbed"] = dict(zip(species, lost))
    data["hops"] = result["hops"].mean("run").to_numpy()
    length, time = (f" {attributes[key]}" if key in attributes else "" for key in names[-2:])
    line = f"{runs:,} run{'s' * (runs > 1)} to t = {data['t_end']:g}{time}, seed {data['seed']}"
    line += f", method {data['method']}" if "method" in data else ""
    line += f", h = {' × '.join(f'{h:.4g}' for h in data['h'])}{length}" if "h" in data else ""
    line += f", dt = {data['dt']:g}{time}" if "dt" in data else ""
    sheet = Sheet().lines("Simulation", [line])
    title = "Molecules at the end (mean ± standard error)"
    if keys:
        headings = [
            f"{key} ({result[key].attrs.get('units')})".removesuffix(" (None)") for key in keys
        ]
        data["parameters"] = {key: result[key].values for key in keys}
        rows = [
            [f"{result[key].values[n]:g}" for key, n in zip(keys, index)]
            + [_estimate(mean[n][index], error[n][index]) for n in range(len(species))]
            for index in np.ndindex(mean.shape[1:])
        ]
        return data, sheet.table(title, [[*headings, *species], *rows])
    rows = [
        [name, _estimate(mean[n], error[n]), f"{std[n]:.4g}" * (runs > 1)]
        for n, name in enumerate(species)
    ]
    sheet.table(title, [["species", "mean", "std"], *rows])
    rows = [[name, *(f"{count:.6g}" for count in ways)] for name, ways in reactions.items()]
    rows += [[f"{name} absorbed", f"{n:.6g}", ""] for name, n in data.get("absorbed", {}).items()]
    rows += [["hops", f"{data['hops']:.4g}", ""]] * bool(data["hops"])
    return data, sheet.table("Events per run", [["", "forward", "reverse"], *rows])


def of_study(study: "xr.Dataset") -> Summary:
    names = "observable", "verdict", "message", "seed"
    data = {name: study.attrs[name] for name in names if name in study.attrs}
    data |= {str(name): study[name].to_numpy() for name in ["h", *study.data_vars]}

    def cell(prefix: str, *index: int) -> str:
        pair = [data[prefix + name][index] for name in ("value", "error") if prefix + name in data]
        return _estimate(*pair) if pair else ""

    rows = [["h", "value", "method", "classic RDME"]]
    for n, h in enumerate(data["h"]):
        rows.append([f"{h:.6g}", cell("", n), data["method"][n], cell("rdme_", n)])
    if "bd_value" in data:
        rows.append(["none", cell("bd_"), study.attrs["bd_method"], ""])
    unit = study["value"].attrs.get("units")
    sheet = Sheet().table(f"The {data['observable']}" + f", in {unit}" * bool(unit), rows)
    return data, sheet.lines("Verdict", [data["message"]])


def of_audit(audit: Audit, t_end: float | None, runs: int) -> Summary:
    system = discretization_of(audit)
    names = "balanced", "reasons", "violation", "where", "interior_violation", "kd", "conserved"
    data = {name: getattr(audit, name) for name in (*names, "cycles")}
    heading, *rows = constants_table(system.scheme)
    data |= {"h": system.h, "shape": system.grid.shape, "volume": system.mesh.volume()}
    data |= {"initial": dict(zip(system.scheme.species, system.scheme.initial))}
    data |= {"steps": [dict(zip(heading, row)) for row in rows]}
    expected, workers = forecast(system, t_end or 1.0), min(cores(), runs)
    seconds = expected.seconds[expected.fastest]
    span = "run" if t_end else f"{system.scheme.scope.unit(0, 1) or 'unit of time'} simulated"
    lines = [f"time: about {_duration(seconds)} per {span}, by the {expected.fastest} sampler"]
    if t_end and runs > 1:
        lines[0] += f"; {_duration(seconds * runs / workers)} for {runs:,} runs on {workers} cores"
    lines.append(
        f"memory: about {expected.memory(runs, workers) / 1e6:,.0f} MB, with no frames recorded"
    )
    return data, sheet_of(audit).lines("Estimated cost", lines)


def _duration(seconds: float) -> str:
    units = ("days", 86400), ("hours", 3600), ("minutes", 60), ("s", 1)
    name, size = next((unit for unit in units if seconds >= 2 * unit[1]), ("ms", 1e-3))
    rounded = float(f"{seconds / size:.2g}")
    return f"{rounded:,g} {name}"
