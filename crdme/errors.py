"""The errors and warnings that users see, and helpers for their messages."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from crdme.installation import install_hint as install_hint
from lattice.errors import Refusal

if TYPE_CHECKING:
    import xarray as xr

_LONGEST_SHOWN = 80  # characters of a user's value in a message: about one line
_MOST_LISTED = 20  # choices that a message lists


class ModelError(ValueError):
    """A model, file or argument that cannot be used. The message names the cause.

    Attributes
    ----------
    result : xarray.Dataset or None
        What had been recorded, if the error stopped a simulation part-way.

    Examples
    --------
    >>> import crdme
    >>> try:
    ...     crdme.simulate(crdme.load("examples/cube.toml"), method="thining")
    ... except crdme.ModelError as error:
    ...     print(error)
    method: unknown method 'thining'; did you mean 'thinning'?
    """

    result: "xr.Dataset | None" = None


class MeshWarning(UserWarning):
    """The mesh is too coarse for some feature of the model, so the results may be wrong.

    The message names the feature, the likely error, and a voxel width ``h`` that serves.

    Examples
    --------
    In a script, make it an error rather than a line that is easily missed:

    >>> import warnings
    >>> import crdme
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", crdme.MeshWarning)
    ...     result = crdme.simulate(crdme.load("examples/cube.toml"), t_end=0.001, runs=1)
    """


@contextmanager
def refusals() -> Iterator[None]:
    """Turn a `Refusal`, which the packages `lattice` and `ssa` raise, into a ModelError."""
    try:
        yield
    except Refusal as refusal:
        raise ModelError(str(refusal)) from None


def shown(value: object) -> str:
    """Return the repr of a user's value, cut short enough for a message."""
    try:
        text = repr(value)
    except ValueError:  # an integer with too many digits to print
        return "a huge number"
    return text if len(text) <= _LONGEST_SHOWN else text[: _LONGEST_SHOWN - 3] + "..."


def nearest(word: object, choices: Iterable[str]) -> str | None:
    """Return the choice that a misspelt word most resembles, ignoring case, if any is close."""
    folded = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word)[:_LONGEST_SHOWN].lower(), folded, n=1)
    return folded[close[0]] if close else None


def unknown(what: str, word: object, choices: Iterable[str]) -> str:
    """Say that a word is not a known `what`, and suggest the nearest choice or list them."""
    choices = list(choices)
    if close := nearest(word, choices):
        return f"unknown {what} {shown(word)}; did you mean {close!r}?"
    if not choices:
        return f"unknown {what} {shown(word)}; none is defined"
    listed = choices if len(choices) <= _MOST_LISTED else [*choices[:_MOST_LISTED], "..."]
    return f"unknown {what} {shown(word)}; use one of: {', '.join(listed)}"
