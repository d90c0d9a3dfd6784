"""Figures that need no display, and labels that stay text."""

import io
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from crdme.errors import ModelError, shown, unknown
from crdme.files.frames import species_of

Z95 = 1.96  # standard errors in a 95% band
MOST_SPECIES = 12  # in one picture, unless they are named


class Canvas(Figure):
    def __init__(self, width: float = 6.4, height: float = 4.2) -> None:
        super().__init__((width, height), dpi=120, layout="constrained")

    def png(self, dpi: float | None = None) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=dpi)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png()

    def animation(self, show: Callable[[int], Any], count: int) -> FuncAnimation:
        show(0)
        self.draw_without_rendering()
        self.set_layout_engine("none")  # so that the panels hold still
        return FuncAnimation(self, show, count, interval=100)


def literal(text: Text) -> Text:
    """matplotlib would otherwise read what lies between dollar signs as a formula."""
    text.set(parse_math=False, usetex=False)
    return text


def pretty(unit: str) -> str:
    return re.sub(r"\bu(?=[msM]\b)", "µ", unit).replace("^2", "²").replace("^3", "³")


def titled(name: str, unit: str) -> str:
    return f"{name} ({pretty(unit)})" if unit else name


def per(unit: str, power: int) -> str:
    """The unit of a density."""
    if not unit:
        return f"molecules per unit {('length', 'area', 'volume')[power - 1]}"
    return f"molecules/{unit}" + f"^{power}" * (power > 1)


def moment(time: xr.DataArray) -> str:
    return f"{float(time):.4g} {pretty(time.attrs.get('units', ''))}".strip()


def axis_title(array: xr.DataArray, name: str | None = None) -> str:
    return titled(name or str(array.name), array.attrs.get("units", ""))


def label(axes: Axes, x: str, y: str, title: str = "") -> None:
    for text in axes.set_xlabel(x), axes.set_ylabel(y), axes.set_title(title, fontsize="medium"):
        literal(text)


def legend(owner: Axes | Figure, entries: dict[str, Any], **place: Any) -> None:
    """Labels are set afterwards, since one that starts with "_" would be left out."""
    blanks = ["-"] * len(entries)
    box = owner.legend(entries.values(), blanks, fontsize="small", frameon=False, **place)
    for text, name in zip(box.get_texts(), entries):
        literal(text).set_text(name)


def listed_names(species: Any) -> list[str]:
    if species is None or isinstance(species, str):
        return [species] if species else []
    if not isinstance(species, Iterable):
        raise ModelError(f"species: must be a name or a list of names, not {shown(species)}")
    return list(dict.fromkeys(map(str, np.ravel(list(species)))))


def chosen_species(result: xr.Dataset, species: Any) -> list[str]:
    """Those named, or else the most numerous. A bath would dwarf the rest, so it must be named."""
    names, described = [str(name) for name in result["species"].values], species_of(result)
    for name in (wanted := listed_names(species)):
        if name not in names:
            raise ModelError(unknown("species", name, names))
    names = [name for name in names if not described.get(name, {}).get("constant")] or names
    if wanted or len(names) <= MOST_SPECIES:
        return wanted or names
    counts = result["counts"].sel(species=names)
    peaks = counts.max([dim for dim in counts.dims if dim != "species"]).to_numpy()
    return [names[n] for n in sorted((-peaks).argsort(kind="stable")[:MOST_SPECIES])]


def located_species(result: xr.Dataset, species: Any) -> list[str]:
    """Those to draw from frames."""
    for name in (names := chosen_species(result, species)):
        if species_of(result).get(name, {}).get("constant"):
            raise ModelError(f"{name} is constant: it is uniform, and the frames do not hold it")
    return names
