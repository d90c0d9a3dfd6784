"""The commands. Summaries go to stdout, and all else to stderr.

A command's docstring is its --help. Its parameters are its flags, whose types and help are mostly
in the module `options`, here `o`. `flags` holds them all by name. h is the width of a voxel. An
*unbinding map* shows a reaction's rate of unbinding over space, and comes from an *audit*, the test
of a model's detailed balance on a mesh.

A file that is written is by default named after the file that was read: the NAME of `run` is the
model file's stem. `o.simulation_keywords` passes the flags on, with its own keywords in place of
those whose text had to be split.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import crdme
from crdme.analysis.auditing import Audit
from crdme.cli import examples, summaries
from crdme.cli import options as o
from crdme.cli.checking import summary_of_check
from crdme.errors import ModelError, shown, unknown
from crdme.methods import Family, family_of
from crdme.model.model import resolved_of
from crdme.model.settings import run_arguments
from crdme.plots.interface import KINDS, check_output
from crdme.readers.access import check_writable
from crdme.report import printable
from crdme.runs.planning.options import Options
from crdme.runs.results.files import is_result
from crdme.runs.simulation import result_of

if TYPE_CHECKING:
    import xarray as xr

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    """Print the version and exit, if --version is given."""
    if wanted:
        print(crdme.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Simulate molecules that diffuse, bind and unbind, by the convergent RDME."""


def _check_files(model: Path, output: Path, plot: bool, checkpoint: Path | None) -> Path | None:
    """Refuse paths that clash or cannot be written, before any work is done.

    Returns the path of the picture, which lies beside the `output`; None if `plot` is False.
    """
    if not output.name:
        raise ModelError(f"cannot write {output}: it is a folder")
    picture = output.with_suffix(".png") if plot else None
    o.require_distinct(model=model, result=output, picture=picture, checkpoint=checkpoint)
    check_writable(output)
    if picture:
        check_output(picture, None)
    return picture


def _print_summary(summary: summaries.Summary, json: bool) -> None:
    """Print a summary to stdout, as JSON or as a report."""
    data, report = summary
    print(summaries.as_json(data) if json else report.text(), flush=True)


def _say_written(*paths: Path | None) -> None:
    """Name the files that have been written, on stderr."""
    print(printable(f"Wrote {' and '.join(str(path) for path in paths if path)}"), file=sys.stderr)


@contextmanager
def _saying_written_on_failure(output: Path) -> Iterator[None]:
    """Say where the result is if the block fails, so that a later step's error does not hide it."""
    try:
        yield
    except BaseException:
        _say_written(output)
        raise


@app.command()
def run(
    model: o.ModelFile,
    h: o.Width = None,
    t_end: o.End = None,
    times: o.Times = None,
    runs: o.Runs = None,
    seed: o.Seed = None,
    method: o.MethodName = None,
    dt: o.Step = None,
    continuous: o.Fields = None,
    rates: o.Rates = None,
    record: Annotated[
        str | None, o.option("The times to keep frames at, or 'all'.", "T,T,...")
    ] = None,
    record_mean: Annotated[
        bool, typer.Option("--record-mean", help="Keep the frames' mean alone.")
    ] = False,
    by_region: o.ByRegion = False,
    track: Annotated[
        list[str] | None, o.option("Follow these species; needs --record.", "A,B,...")
    ] = None,
    compare: Annotated[str | None, o.option("Also solve and draw 'mean-field'.", "NAME")] = None,
    settings: o.Settings = None,
    volume: o.Volume = None,
    scale: o.Scale = None,
    sweep: Annotated[
        list[str] | None, o.option("Run at each of these values.", "NAME=A,B,...")
    ] = None,
    output: o.Output = None,
    plot: o.Plot = True,
    json: o.Json = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
    checkpoint_every: o.Every = 60.0,
) -> None:
    """Simulate a TOML, SBML or .net model. Writes NAME.nc and NAME.png in the current folder."""
    flags = dict(locals())
    output = output or Path(f"{model.stem}.nc")
    with o.opened_model(model, flags) as loaded:
        picture = _check_files(model, output, plot, checkpoint)
        family = family_of(method or run_arguments(resolved_of(loaded)).method)
        mean_field_file = output.with_name(f"{output.stem}-mean-field.nc")
        if compare is not None:
            if compare != "mean-field":
                raise ModelError("--compare: " + unknown("name", compare, ["mean-field"]))
            if family is Family.MEAN_FIELD:
                raise ModelError("--compare: the method is already the mean field")
            _check_files(model, mean_field_file, False, checkpoint)
        swept = {
            key: o.split_list(text) or [] for key, text in o.assignments("--sweep", sweep).items()
        }
        lists = {
            "h": o.split_if_list(h),
            "times": o.split_list(times),
            "record": True if record == "all" else o.split_list(record),
            "track": o.split_list(",".join(track)) if track else None,
            "continuous": o.split_list(continuous),
        }
        with o.simulation_keywords(flags, output, **lists) as given:
            result = _simulate_or_sweep(loaded, swept, given)
        mean_field = None
        if compare:
            with _saying_written_on_failure(output):
                mean_field = _mean_field_like(loaded, swept, given, result, mean_field_file)
        _print_summary(summaries.of_run(result, mean_field), json)
        if picture:
            with _saying_written_on_failure(output):
                crdme.plot(result, output=picture, compare=mean_field)
        _say_written(output, picture)
        if compare:
            _say_written(mean_field_file)


def _simulate_or_sweep(
    model: crdme.Model, values: dict[str, list[str]], given: dict[str, Any]
) -> "xr.Dataset":
    """Simulate a model with the `given` keywords, or sweep it if `values` lists parameters."""
    if values:
        return crdme.sweep(model, values, **given)
    return result_of(model, Options.of(given))


def _mean_field_like(
    model: crdme.Model,
    values: dict[str, list[str]],
    given: dict[str, Any],
    result: "xr.Dataset",
    output: Path,
) -> "xr.Dataset":
    """Solve the mean field at the times of a sampled result and on its mesh, and write `output`.

    `values` are the swept parameters' values, and `given` the keywords that gave the `result`. If
    that has no one h, as in Brownian dynamics or some sweeps, the mean field takes the model's h or
    else chooses its own. It is not given `rates`, since it sets its kernels by itself.
    """
    same = {name: given[name] for name in ("t_end", "times", "h", "by_region", "progress")}
    if same["h"] is None and "h" in result.attrs:  # Brownian dynamics has none
        same["h"] = [o.length_text(model, width) for width in result.attrs["h"].tolist()]
    return _simulate_or_sweep(
        model, values, same | {"method": "mean-field", "record": False, "output": output}
    )


@app.command()
def check(
    model: o.ModelFile,
    h: o.Width = None,
    t_end: o.End = None,
    times: o.Times = None,
    runs: o.Runs = None,
    method: o.MethodName = None,
    dt: o.Step = None,
    continuous: o.Fields = None,
    rates: o.Rates = None,
    settings: o.Settings = None,
    volume: o.Volume = None,
    scale: o.Scale = None,
    json: o.Json = False,
) -> None:
    """Show a model's constants, audit its detailed balance, and estimate a run's error and cost."""
    flags = dict(locals())
    lists = {"times": o.split_list(times), "continuous": o.split_list(continuous)}
    with o.opened_model(model, flags) as loaded:
        options = Options.of(flags, h=o.split_if_list(h), **lists)
        _print_summary(summary_of_check(loaded, options), json)


def _has_unbinding_map(model: crdme.Model, reaction: int) -> bool:
    """Tell whether a model is drawn by default as a reaction's unbinding map, not its geometry.

    It is if the user picked a `reaction` other than the default, number 0. It also is if reaction 0
    has a complex in the volume that parts into two, which a kernel sets apart.
    """
    steps = [step for step in resolved_of(model).steps if step.reaction == reaction]
    return bool(reaction) or any(
        step.kernel and len(step.before) == 1 and not step.membrane for step in steps
    )


def _audit_for_map(model: crdme.Model, h: str | None) -> Audit:
    """Audit a model for its unbinding map.

    If neither the flag nor the model gives h, it is half of the least reaction radius, so that the
    map resolves the kernel. But the longest side gets at least 4 voxels, and for speed at most 64.
    """
    resolved = resolved_of(model)
    if h is not None or run_arguments(resolved).h is not None:
        return crdme.audit(model, o.split_if_list(h))
    side = float((resolved.high - resolved.low).max())
    radii = [step.kernel.radius for step in resolved.steps if step.kernel and step.kernel.radius]
    width = max(min([side / 2, *radii]) / 2, side / 64)
    return crdme.audit(model, o.length_text(model, width))


@app.command(context_settings={"allow_extra_args": True})
def converge(
    context: typer.Context,
    model: o.ModelFile,
    h: Annotated[list[str] | None, o.option("The voxel widths.", "H,H,...", "--h")] = None,
    tolerance: Annotated[
        float | None, o.option("Refine until within this share of the limit.", "0.01")
    ] = None,
    observable: Annotated[
        str, typer.Option(help="Or a species or an observable of the model.", metavar="NAME")
    ] = "mean_reaction_time",
    statistic: Annotated[
        str | None, o.option("Of its counts: final (default), mean, peak or period.", "NAME")
    ] = None,
    budget: Annotated[str | None, o.option("Stop after this long, like '10 min'.", "TIME")] = None,
    t_end: o.End = None,
    times: o.Times = None,
    runs: o.Runs = None,
    seed: o.Seed = None,
    method: Annotated[
        str | None,
        o.option("A method to use. Without it, one pair is solved and not sampled.", "NAME"),
    ] = None,
    compare: Annotated[
        list[str] | None, o.option("Also run 'bd', 'rdme' or 'mean-field'.", "NAME,...")
    ] = None,
    dt: Annotated[
        str | None, o.option("A time step; or several, to study the hybrid method's.", "DT,...")
    ] = None,
    continuous: o.Fields = None,
    rates: o.Rates = None,
    settings: o.Settings = None,
    volume: o.Volume = None,
    scale: o.Scale = None,
    output: o.Output = None,
    plot: o.Plot = True,
    json: o.Json = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    checkpoint: o.Checkpoint = None,
    checkpoint_every: o.Every = 60.0,
) -> None:
    """Follow one observable as h falls, and extrapolate it to h = 0."""
    flags = dict(locals())
    output = output or Path(f"{model.stem}-convergence.nc")
    with o.opened_model(model, flags) as loaded:
        picture = _check_files(model, output, plot, checkpoint)
        if context.args and not h:  # the widths may also be given as --h 4 2 1
            raise ModelError(f"{shown(context.args[0])} follows no flag; did you mean --h?")
        widths = o.split_list(",".join(h + context.args)) if h else None
        parsed = {
            "h": None,  # the widths are passed by position, below
            "times": o.split_list(times),
            "dt": o.split_if_list(dt),
            "continuous": o.split_list(continuous),
            "compare": o.split_list(",".join(compare)) if compare else None,
            "tolerance": tolerance,
            "statistic": statistic,
            "budget": budget,
        }
        with o.simulation_keywords(flags, output, **parsed) as keywords:
            # The flags that were not given are left out, so that the function's defaults hold.
            given = {name: value for name, value in keywords.items() if value is not None}
            study = crdme.converge(loaded, widths, observable, **given)
    _print_summary(summaries.of_study(study), json)
    if picture:
        with _saying_written_on_failure(output):
            crdme.plot(study, output=picture)
    _say_written(output, picture)


@app.command()
def plot(
    file: o.File,
    kind: Annotated[str | None, o.option(f"One of {', '.join(KINDS)}.", "NAME")] = None,
    species: Annotated[
        str | None, o.option("The species or observables to draw.", "A,B,...")
    ] = None,
    time: Annotated[
        str | None,
        o.option("The time to draw, by default the last; or a range to average.", "T[,T]"),
    ] = None,
    axis: Annotated[str | None, o.option("To look along (z), or a kymograph's.", "x|y|z")] = None,
    at: Annotated[str | None, o.option("Where on that axis to slice.", "LENGTH")] = None,
    center: Annotated[str | None, o.option("Take a profile round this point.", "X,Y,Z")] = None,
    smooth: Annotated[str | None, o.option("Smooth over this length.", "LENGTH")] = None,
    reaction: Annotated[int, typer.Option(help="Whose unbinding map to draw.", metavar="N")] = 0,
    compare: Annotated[Path | None, o.option("Another result, to draw over this.", "FILE")] = None,
    h: o.Width = None,
    settings: o.Settings = None,
    volume: o.Volume = None,
    scale: o.Scale = None,
    output: o.Output = None,
) -> None:
    """Draw a result, or a model's geometry or unbinding map.

    The kind 3d is a still, an animation or a web page, as the output ends in .png, .gif or .html.
    """
    flags = dict(locals())
    source: Path | crdme.Model | Audit = file
    if not is_result(file):  # --h, --set, --volume and --scale are read only for a model
        with o.opened_model(file, flags) as model:
            kind = kind or ("unbinding" if _has_unbinding_map(model, reaction) else "geometry")
            source = _audit_for_map(model, h) if kind == "unbinding" else model
    if output is None:
        stem = f"{file.stem}-{kind}" if kind in KINDS else file.stem
        output = Path(stem + (".gif" if kind == "animation" else ".png"))
    o.require_distinct(source=file, picture=output)
    crdme.plot(
        source,
        kind,
        species=o.split_list(species),
        time=o.split_if_list(time),
        axis=axis,
        at=at,
        center=o.split_list(center),
        smooth=smooth,
        reaction=reaction,
        compare=compare,
        output=output,
    )
    _say_written(output)


@app.command()
def export(
    file: o.File,
    output: Annotated[
        Path | None, o.option("A .csv file, or .pvd for VTK.", "FILE", "-o", "--output")
    ] = None,
) -> None:
    """Write a result's counts as CSV, or its frames as a VTK time series for ParaView."""
    output = output or Path(f"{file.stem}.csv")
    o.require_distinct(source=file, export=output)
    crdme.export(file, output)
    _say_written(output)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="NAME", hidden=True)] = None,
) -> None:
    """Copy an example into the current folder; with no name, list them."""
    if name is None:
        print(examples.listing().text())
    else:
        files = examples.copy(name)
        _say_written(*files)
        print(f"Run it with: crdme run {files[0]}")
