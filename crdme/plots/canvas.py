"""Figures that need no display, and labels that stay text."""

import io
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from crdme.errors import ModelError, unknown

MOST_SPECIES = 12  # in one picture, unless they are named


class Canvas(Figure):
    def __init__(self, width: float = 6.4, height: float = 4.2) -> None:
        super().__init__((width, height), dpi=120, layout="constrained")

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def literal(text: Text) -> Text:
    """matplotlib would otherwise read what lies between dollar signs as a formula."""
    text.set(parse_math=False, usetex=False)
    return text


def titled(name: str, unit: str) -> str:
    unit = unit.replace("um", "µm").replace("^2", "²").replace("^3", "³")
    return f"{name} ({unit})" if unit else name


def axis_title(array: xr.DataArray, name: str | None = None) -> str:
    return titled(name or str(array.name), array.attrs.get("units", ""))


def label(axes: Axes, x: str, y: str, title: str = "") -> None:
    for text in axes.set_xlabel(x), axes.set_ylabel(y), axes.set_title(title, fontsize="medium"):
        literal(text)


def legend(axes: Axes, entries: dict[str, Any]) -> None:
    """Labels are set afterwards, since one that starts with "_" would be left out."""
    box = axes.legend(entries.values(), ["-"] * len(entries), fontsize="small", frameon=False)
    for text, name in zip(box.get_texts(), entries):
        literal(text).set_text(name)


def chosen_species(result: xr.Dataset, species: Any) -> list[str]:
    """Those named, or else the most numerous."""
    names = [str(name) for name in result["species"].values]
    wanted = [species] if isinstance(species, str) else list(species or ())
    for name in wanted:
        if name not in names:
            raise ModelError(unknown("species", name, names))
    if wanted or len(names) <= MOST_SPECIES:
        return wanted or names
    counts = result["counts"]
    peaks = counts.max([dim for dim in counts.dims if dim != "species"]).to_numpy()
    return [names[n] for n in sorted((-peaks).argsort(kind="stable")[:MOST_SPECIES])]
