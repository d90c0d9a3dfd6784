"""`plot`, the one public way to a picture: it checks the arguments, and saves what is drawn.

A *kind* is one of the sorts of picture in `KINDS`. An *audit* is the test of a model's detailed
balance on a mesh, and its *unbinding map* is a reaction's rate of unbinding over space.
"""

from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from crdme.analysis.auditing import Audit, discretization_of
from crdme.errors import ModelError, unknown
from crdme.model.model import Model, resolved_of
from crdme.model.parsing.base import Quantities, Quantity
from crdme.readers.access import PathLike, check_writable, import_extra, replacing
from crdme.runs.results import files

if TYPE_CHECKING:
    import xarray as xr

    from crdme.plots.results import Picture

KINDS = (
    "counts", "slice", "projection", "animation", "profile", "kymograph", "map", "3d", "tracks",
    "msd", "sweep", "convergence", "unbinding", "geometry",
)  # fmt: skip
_STILLS = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")
# Those of the kinds that are not only stills. An error message names the first three of each.
_SUFFIXES = {
    "animation": (".gif",),
    "map": (".png", ".gif", *_STILLS[1:]),
    "3d": (".png", ".gif", ".html", *_STILLS[1:]),
    "geometry": (".png", ".html", *_STILLS[1:]),
}
_KINDS_THAT_TAKE = {
    "compare": ("counts", "sweep", "profile"),
    "center": ("profile",),
    "smooth": ("slice", "projection", "animation", "profile", "kymograph", "map", "3d"),
}


class _DefaultAxis(str):
    """The default of `axis`, which reads as "z" and can be told from a "z" that was given."""


_DEFAULT_AXIS = _DefaultAxis("z")


def plot(
    source: "xr.Dataset | PathLike | Model | Audit",
    kind: str | None = None,
    *,
    species: str | Iterable[str] | None = None,
    time: Quantity | Quantities | None = None,
    axis: str | None = _DEFAULT_AXIS,
    at: Quantity | None = None,
    center: Quantities | None = None,
    smooth: Quantity | None = None,
    reaction: int = 0,
    compare: "xr.Dataset | PathLike | None" = None,
    output: PathLike | None = None,
) -> Any:
    """Draw a result, a model's geometry, or an audit's unbinding map.

    Lengths and times are numbers in the source's units, or text such as "200 nm".

    Parameters
    ----------
    source : xarray.Dataset, path, Model or audit
        A result, a selection from one, or the file of either; a model; or what `audit` returns.
    kind : str, optional
        Of a result: "counts", "slice", "projection", "animation", "profile", "kymograph", "map",
        "3d", "tracks", "msd", "sweep" or "convergence". Of a model: "geometry". Of an audit:
        "unbinding". The default suits the source and the output.
    species : str or sequence of str, optional
        The species or observables to draw. By default they all are; if they are too many, the
        observables are, or else the most numerous species.
    time : time, or (start, end), optional
        The output time nearest to this is drawn, and by default the last. With a pair, a picture
        of one moment shows the mean over that span, and one that runs over time is limited to it.
    axis : {"x", "y", "z"}, optional
        For a slice, a projection or tracks, the axis to look along: by default z. For a profile or
        a kymograph, the one to go along, and for a map the polar axis: by default the longest.
    at : length, optional
        Where on `axis` to slice; by default in the middle. An animation is of the projection, or
        of the slice if this is given.
    center : sequence of lengths, optional
        For a profile, the point to measure distance from, in place of `axis`.
    smooth : length, optional
        The standard deviation of a blur that stays within walls and along membranes; for a
        profile, the width of its bins. By default a sparse species is smoothed until it is
        legible, and its title says by how much. Give 0 for the voxels' own counts.
    reaction : int, default 0
        The number of the reaction whose unbinding map to draw.
    compare : xarray.Dataset or path, optional
        Another result, such as the mean field, to draw in dashes over counts, a sweep or a profile.
    output : path, optional
        A file to save to. With .gif, "map" and "3d" are animations. With .html, "3d" is a page that
        turns under the mouse and has a time slider; that needs the `html` extra.

    Returns
    -------
    matplotlib.figure.Figure, matplotlib.animation.FuncAnimation or plotly.graph_objects.Figure
        A figure, an animation, or for .html a Plotly figure. A notebook shows each, and no display
        is needed.

    Raises
    ------
    ModelError
        If the source does not hold what the kind needs, a name is unknown, the kind does not take
        the `compare`, `center` or `smooth` that is given, or the output cannot be written. A kind
        that has no use for `axis`, `at` or a single `time` ignores it.

    Examples
    --------
    >>> import crdme
    >>> model = crdme.Model(crdme.Box([4, 1]), [crdme.Species("A", diffusion=1, initial=100)])
    >>> result = crdme.mean_field(model, t_end=1, h=1, record=True)
    >>> crdme.plot(result, "profile", species="A", axis="x").axes[0].get_xlabel()
    'x, in strips averaged over y'
    """
    if kind is not None and kind not in KINDS:
        raise ModelError(unknown("kind", kind, KINDS))
    axis = None if axis is _DEFAULT_AXIS else axis
    suffix = "" if output is None else Path(output).suffix.lower()
    kind = _kind_for(source, kind, suffix)
    if output is not None:
        check_output(output, kind)
    _check_applies(kind, compare=compare, center=center, smooth=smooth)
    if isinstance(source, Model):
        return _saved(_of_model(source, suffix), output)
    if isinstance(source, Audit):
        return _saved(_of_audit(source, reaction, axis or "z", at), output)
    from crdme.plots.results import Choices, picture_of

    with (  # the picture is saved in here, since an animation reads its frames only then
        nullcontext() if compare is None else files.opened(compare) as other,
        files.opened(source) as result,
    ):
        choices = Choices(species, time, axis, at, center, smooth, other, suffix)
        return _saved(picture_of(result, kind, choices), output)


def _kind_for(source: object, kind: str | None, suffix: str) -> str | None:
    """Return the kind that the source and the output imply; None if it is left to the result."""
    if isinstance(source, Model) and kind in (None, "geometry", "3d"):
        return "geometry"
    if isinstance(source, Audit) and kind in (None, "unbinding"):
        return "unbinding"
    if isinstance(source, Model | Audit):
        advice = "use crdme.audit(model)" if kind == "unbinding" else "run it and draw the result"
        raise ModelError(
            f'a model is drawn as "geometry", and its audit as "unbinding". For "{kind}", {advice}'
        )
    if kind in ("geometry", "unbinding"):
        raise ModelError(f'the kind "{kind}" is drawn from a model, not from a result')
    return kind or {".html": "3d", ".gif": "animation"}.get(suffix)


def _check_applies(kind: str | None, **arguments: object) -> None:
    """Refuse an argument that was given, and that this kind of picture has no use for.

    A kind of None is not yet chosen, and is taken as "counts". An argument of None was not given.
    """
    for name, value in arguments.items():
        kinds, drawn = _KINDS_THAT_TAKE[name], kind or "counts"
        if value is not None and drawn not in kinds:
            choices = ", ".join(f'"{each}"' for each in kinds)
            if name == "compare":
                raise ModelError(f'compare: is drawn over {choices}, not over "{drawn}"')
            raise ModelError(f'{name}: is for {choices}, not for "{drawn}"')


def check_output(output: PathLike, kind: str | None) -> None:
    """Refuse a file that a picture of this kind could not be saved to.

    A kind of None, like any that is not in `_SUFFIXES`, must be saved as a still image.
    """
    suffixes = _SUFFIXES.get(str(kind), _STILLS)
    if (suffix := Path(output).suffix.lower()) not in suffixes:
        raise ModelError(f"{output}: this picture's name must end in {' or '.join(suffixes[:3])}")
    if suffix == ".html":
        import_extra("plotly", "html")
    check_writable(output)


def _saved(picture: "Picture", output: PathLike | None) -> "Picture":
    """Save a picture, if there is an output, in the format that it ends in. Returns the picture."""
    from crdme.drawing.canvas import Animation, Canvas
    from crdme.drawing.page import page_text

    if output is not None:
        with replacing(output) as scratch:
            if isinstance(picture, Animation):
                picture.save_gif(scratch)
            elif isinstance(picture, Canvas):
                picture.savefig(scratch, format=Path(output).suffix.lower()[1:])
            else:
                scratch.write_text(page_text(picture), "utf-8")
    return picture


def _of_model(model: Model, suffix: str) -> "Picture":
    """Return the picture of a model's geometry: a Plotly figure for .html, else matplotlib's.

    The model's *sketch* holds the outlines to draw; its `low` corner has one entry for each axis.
    """
    from crdme.drawing.page import plotly_figure
    from crdme.model.sketch import sketch_of

    sketch = sketch_of(resolved_of(model))
    if suffix != ".html":
        return sketch.figure()
    if len(sketch.low) != 3:
        raise ModelError("an HTML page needs a model in three dimensions. Write a .png")
    return plotly_figure(sketch.stage(), 0)


def _of_audit(audit: Audit, reaction: int, axis: str, at: Quantity | None) -> "Picture":
    """Return a slice of a reaction's unbinding map."""
    from crdme.plots.unbinding import unbinding

    try:
        scope = discretization_of(audit).resolved.scope
        level = None if at is None else scope.number(at, (1, 0), "any")  # a length of any sign
    except ModelError as error:
        raise ModelError(f"at: {error}") from None
    return unbinding(audit, reaction, axis, level)
