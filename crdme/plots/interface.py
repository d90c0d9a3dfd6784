"""The one public way to a picture."""

from pathlib import Path
from typing import Any

import numpy as np

from crdme.analysis.auditing import Audit, discretization_of
from crdme.errors import ModelError, shown, unknown
from crdme.model.scope import Scope
from crdme.readers.access import PathLike, check_writable, replacing
from crdme.runs import results

KINDS = ("counts", "slice", "projection", "animation", "sweep", "convergence", "unbinding")
_STILL = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")


def plot(
    source: Any,
    kind: str | None = None,
    *,
    species: Any = None,
    time: Any = None,
    axis: str = "z",
    at: Any = None,
    reaction: int = 0,
    output: PathLike | None = None,
) -> Any:
    """Draw a result, a result file or an Audit. Returns a matplotlib Figure, or an animation.

    kind: "counts", "slice", "projection", "animation", "sweep", "convergence" or "unbinding". The
        default suits the source.
    species: a name or several; by default the most numerous.
    time: the nearest one is drawn; by default the last.
    axis, at: the axis to look along, and where on it to slice; by default the middle. An
        animation is of the projection, or of the slice if `at` is given.
    reaction: whose unbinding map to draw.
    output: a file to save to; .gif for an animation.
    """
    if kind is not None and kind not in KINDS:
        raise ModelError(unknown("kind", kind, KINDS))
    if output is not None:
        check_output(output, kind)
    if isinstance(source, Audit) != (kind == "unbinding") and kind is not None:
        raise ModelError('the kind "unbinding", and no other, is drawn from a model\'s audit')
    if isinstance(source, Audit):
        from crdme.plots.maps import unbinding

        picture: Any = unbinding(
            source, reaction, axis, _number(discretization_of(source).scheme.scope, "at", at)
        )
    else:
        with results.opened(source) as result:  # an animation reads its frames as it is saved
            return _saved(_of_result(result, kind, species, time, axis, at), kind, output)
    return _saved(picture, kind, output)


def _saved(picture: Any, kind: str | None, output: PathLike | None) -> Any:
    if output is not None:
        with replacing(output) as scratch:
            if kind == "animation":
                picture.save(scratch, writer="pillow", dpi=90)
            else:
                picture.savefig(scratch, format=Path(output).suffix[1:].lower())
    return picture


def check_output(output: PathLike, kind: str | None) -> None:
    suffixes = (".gif",) if kind == "animation" else _STILL
    if Path(output).suffix.lower() not in suffixes:
        raise ModelError(f"{output}: this picture's name must end in {' or '.join(suffixes[:3])}")
    check_writable(output)


def _number(scope: Scope, name: str, value: Any) -> float | None:
    try:
        return (
            None
            if value is None
            else scope.number(value, (1, 0) if name == "at" else (0, 1), "any")
        )
    except ModelError as error:
        raise ModelError(f"{name}: {error}") from None


def _of_result(result: Any, kind: str | None, species: Any, time: Any, axis: str, at: Any) -> Any:
    from crdme.plots import curves

    if "order" in result.data_vars and kind in (None, "convergence"):
        return curves.convergence(result)
    if "counts" not in result or kind == "convergence":
        raise ModelError(f"this result holds nothing to draw as {shown(kind or 'counts')}")
    units = [result.attrs.get(key) for key in ("length_unit", "time_unit")]
    scope = Scope("declared", *units) if all(units) else Scope("bare")
    time, at = _number(scope, "time", time), _number(scope, "at", at)

    def nearest(name: str) -> int:
        times = result[name].to_numpy()
        return len(times) - 1 if time is None else int(np.abs(times - time).argmin())

    if kind == "sweep" or (kind is None and results.swept(result)):
        return curves.sweep(result, species, nearest("time"))
    result = results.one_point(result)
    if kind in (None, "counts"):
        return curves.counts(result, species)
    from crdme.plots.maps import Densities

    densities = Densities(
        result, species, axis, at, kind == "slice" or (kind == "animation" and at is not None)
    )
    if kind == "animation":
        return densities.animation()
    densities.scale([frame := nearest("record_time")])
    return densities.show(frame)
