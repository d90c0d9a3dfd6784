"""The five commands. Summaries go to stdout, and all else to stderr."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import crdme
from crdme.cli import options as o
from crdme.cli import summaries
from crdme.errors import ModelError, unknown
from crdme.model.model import scheme_of
from crdme.model.settings import arguments
from crdme.plots.interface import KINDS, check_output
from crdme.readers.access import check_writable
from crdme.runs.options import Options
from crdme.runs.results import is_result
from crdme.runs.simulation import request_of
from crdme.runs.study import run_all
from crdme.runs.sweeping import METHODS
from crdme.sheet import plain

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _version(wanted: bool) -> None:
    if wanted:
        print(crdme.__version__)
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """Simulate molecules that diffuse, bind and unbind, by the convergent RDME."""


def _files(model: Path, output: Path, plot: bool, checkpoint: Path | None) -> Path | None:
    """Check the names before any work is done. Returns the picture's."""
    if not output.name:
        raise ModelError(f"cannot write {output}: it is a folder")
    picture = output.with_suffix(".png") if plot else None
    o.distinct(model=model, result=output, picture=picture, checkpoint=checkpoint)
    check_writable(output)
    if picture:
        check_output(picture, None)
    return picture


def _report(summary: summaries.Summary, json: bool) -> None:
    print(summaries.as_json(summary[0]) if json else summary[1].text(), flush=True)


def _wrote(*paths: Path | None) -> None:
    print(plain(f"Wrote {' and '.join(str(path) for path in paths if path)}"), file=sys.stderr)


def _finish(result: Any, output: Path, picture: Path | None) -> None:
    if picture:
        crdme.plot(result, output=picture)
    _wrote(output, picture)


@app.command()
def run(
    model: o.ModelFile,
    h: o.Width = None,
    t_end: o.End = None,
    times: Annotated[
        str | None, o.text("The times to count at, in place of --t-end.", "T,T,...")
    ] = None,
    runs: o.Runs = None,
    seed: o.Seed = None,
    method: Annotated[str | None, o.text(f"One of {', '.join(METHODS)}.", "NAME")] = None,
    dt: o.Step = None,
    record: Annotated[
        str | None, o.text("The times to keep frames at, or 'all'.", "T,T,...")
    ] = None,
    record_mean: Annotated[
        bool, typer.Option("--record-mean", help="Keep the frames' mean alone.")
    ] = False,
    settings: o.Settings = None,
    sweep: Annotated[
        list[str] | None, o.text("Run at each of these values.", "NAME=A,B,...")
    ] = None,
    output: o.Output = None,
    plot: o.Plot = True,
    json: o.Json = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
    checkpoint_every: o.Every = 60.0,
) -> None:
    """Simulate a model. Writes MODEL's name with .nc and .png in the current folder."""
    flags, output = locals(), output or Path(f"{model.stem}.nc")
    with o.opened(model, settings) as loaded:
        picture = _files(model, output, plot, checkpoint)
        if method not in (None, *METHODS):
            raise ModelError(unknown("method", method, METHODS))
        values = {name: o.items(text) for name, text in o.assignments("--sweep", sweep).items()}
        frames = record == "all" or o.items(record)
        with o.options(flags, output, h=o.width(h), times=o.items(times), record=frames) as given:
            if values:
                result = crdme.sweep(loaded, values, **given)
            else:
                options = Options.of(given)
                result = run_all([request_of(scheme_of(loaded), options)], options)
    _report(summaries.of_run(result), json)
    _finish(result, output, picture)


@app.command()
def check(
    model: o.ModelFile,
    h: o.Width = None,
    t_end: o.End = None,
    runs: o.Runs = None,
    settings: o.Settings = None,
    json: o.Json = False,
) -> None:
    """Show a model's rate constants, audit its detailed balance, and estimate a run's cost."""
    with o.opened(model, settings) as loaded:
        scheme = scheme_of(loaded)
        given = arguments(scheme, t_end=t_end, runs=runs)
        end = given.times[-1] if given.times else given.t_end
        _report(summaries.of_audit(_audit(loaded, h), end, given.runs or 1), json)


def _audit(model: crdme.Model, h: str | None) -> Any:
    """With no h given, at half the least radius, but with 4 to 64 voxels along the longest side."""
    scheme = scheme_of(model)
    if h is not None or arguments(scheme).h is not None:
        return crdme.audit(model, o.width(h))
    side = float((scheme.high - scheme.low).max())
    radii = [step.kernel.radius for step in scheme.steps if step.kernel and step.kernel.radius]
    width = max(min([side / 2, *radii]) / 2, side / 64)
    return crdme.audit(model, f"{width!r} {scheme.scope.unit(1, 0)}".strip())


@app.command(context_settings={"allow_extra_args": True})
def converge(
    context: typer.Context,
    model: o.ModelFile,
    h: Annotated[list[str], o.text("The voxel widths.", "H,H,...", "--h")],
    observable: Annotated[
        str, typer.Option(help="Or a species, for its mean count at --t-end.", metavar="NAME")
    ] = "mean_reaction_time",
    t_end: o.End = None,
    runs: o.Runs = None,
    seed: o.Seed = None,
    method: Annotated[str | None, o.text("A sampler to use, even for one pair.", "NAME")] = None,
    compare: Annotated[list[str] | None, o.text("Also run 'bd' or 'rdme'.", "NAME,...")] = None,
    dt: o.Step = None,
    settings: o.Settings = None,
    output: o.Output = None,
    plot: o.Plot = True,
    json: o.Json = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
    checkpoint_every: o.Every = 60.0,
) -> None:
    """Follow one observable as h falls, and extrapolate it to h = 0."""
    flags, output = locals(), output or Path(f"{model.stem}-convergence.nc")
    with o.opened(model, settings) as loaded:
        picture = _files(model, output, plot, checkpoint)
        others = o.items(",".join(compare)) if compare else ()
        with o.options(flags, output, h=o.items(",".join(h + context.args))) as given:
            study = crdme.converge(loaded, observable=observable, compare=others, **given)
    _report(summaries.of_study(study), json)
    _finish(study, output, picture)


@app.command()
def plot(
    file: Annotated[Path, typer.Argument(help="A result; or a model, for its unbinding map.")],
    kind: Annotated[str | None, o.text(f"One of {', '.join(KINDS)}.", "NAME")] = None,
    species: Annotated[str | None, o.text("Those to draw.", "A,B,...")] = None,
    time: Annotated[
        str | None, o.text("The nearest is drawn; by default the last.", "TIME")
    ] = None,
    axis: Annotated[str, typer.Option(help="The axis to look along.", metavar="x|y|z")] = "z",
    at: Annotated[str | None, o.text("Where on that axis to slice.", "LENGTH")] = None,
    reaction: Annotated[int, typer.Option(help="Whose unbinding map to draw.", metavar="N")] = 0,
    h: o.Width = None,
    settings: o.Settings = None,
    output: o.Output = None,
) -> None:
    """Draw a result, or a model's unbinding map."""
    source: Any = file
    if not is_result(file):
        with o.opened(file, settings) as loaded:
            source, kind = _audit(loaded, h), kind or "unbinding"
    suffix = ".gif" if kind == "animation" else ".png"
    output = output or Path(f"{file.stem}{f'-{kind}' if kind in KINDS else ''}{suffix}")
    o.distinct(source=file, picture=output)
    choices: dict[str, Any] = {"time": time, "axis": axis, "at": at, "reaction": reaction}
    crdme.plot(source, kind, species=o.items(species), output=output, **choices)
    _wrote(output)


@app.command()
def export(
    file: Annotated[Path, typer.Argument(help="A result.")],
    output: Annotated[
        Path | None, o.text("A .csv file, or .pvd for VTK.", "FILE", "-o", "--output")
    ] = None,
) -> None:
    """Write a result's counts as CSV, or its frames as a VTK time series for ParaView."""
    output = output or Path(f"{file.stem}.csv")
    o.distinct(source=file, export=output)
    crdme.export(file, output)
    _wrote(output)
