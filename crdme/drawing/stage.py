"""What a picture in three dimensions holds, whichever library draws it.

A *wall* is a translucent surface: a membrane, or the boundary of the domain or of a region.
*Facets* are a surface's triangles, and a *frame* is one recorded time, given by its index. A *cap*
is a side of a membrane on which a species has gathered.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from crdme.drawing.walls import Wall
from lattice.shapes.solids import Array

_TURN, _TILT = np.radians([24, 20])  # of the camera; chosen by eye, so that three faces show


class SurfaceField(NamedTuple):
    """A membrane species, drawn as colour on its membrane, which is white at zero density."""

    name: str
    membrane: str
    color: str
    full_density: float  # the molecules per area at which the colour is fullest


class DotCloud(NamedTuple):
    """A volume species, drawn as dots."""

    name: str
    color: str
    molecules_per_dot: float

    @property
    def label(self) -> str:
        """The text for the legend."""
        if self.molecules_per_dot == 1:
            return self.name
        return f"{self.name} (a dot is {self.molecules_per_dot:g})"


@dataclass
class Stage:
    """Walls in a box, with no molecules. A subclass gives the molecules of each frame.

    `membranes` holds, by name, only the membranes that carry surface fields. Every other surface,
    a bare membrane included, is in `walls`.
    """

    low: Array  # the low corner of the box; `high` is the opposite one
    high: Array
    unit: str  # of length
    is_box: bool  # whether the domain fills low..high, so that the box's edges are drawn
    walls: list[Wall] = field(default_factory=list)
    membranes: dict[str, Wall] = field(default_factory=dict)
    surface_fields: list[SurfaceField] = field(default_factory=list)
    clouds: list[DotCloud] = field(default_factory=list)
    times: list[str] = field(default_factory=list)  # a label for each frame
    density_unit: str = ""  # of the surface fields
    dot_area: float = 4.0  # in square points
    focus: Array | None = None  # the direction of a cap that should face the viewer

    def densities(self, frame: int) -> list[Array]:
        """Return each surface field's density on its membrane's facets; here there are none."""
        return []

    def dots(self, frame: int) -> list[Array]:
        """Return each cloud's dots, over (dot, axis); here there are none."""
        return []

    def title(self, frame: int) -> str:
        """Return the heading of a frame."""
        return ""


def camera(size: Array, focus: Array | None = None) -> Array:
    """Return the directions right, up and towards the viewer, as rows, for a box of this size.

    `size` holds the box's three sides. By default x runs roughly across the page and z is roughly
    up. A long shape, whose longest side is over 1.5 times its middle one, has that side across
    instead, and if that is z, then y is up.

    `focus` is a unit vector that should point at the viewer. The view is then the one that faces it
    best, among quarter turns of the default about the upward axis, seen from above or from below.
    """
    # A long shape is only turned end for end, and tilted little, so that its length still shows.
    is_long = size.max() > 1.5 * np.median(size)
    across = int(size.argmax()) if is_long else 0
    if focus is None:
        return _view(across, _TURN, _TILT)
    turns = _TURN + np.pi / 2 * np.arange(0, 4, 2 if is_long else 1)
    tilts = [_TILT, -_TILT] if is_long else [_TILT, -_TILT, 3 * _TILT, -3 * _TILT]
    views = [_view(across, turn, tilt) for turn in turns for tilt in tilts]
    return max(views, key=lambda view: view[2] @ focus)


def _view(across: int, turn: float, tilt: float) -> Array:
    """Return the directions right, up and towards the viewer, as rows, for one view.

    It starts with the axis numbered `across` to the right and z up, or y if z is across. The viewer
    then moves round the upward axis by `turn`, and rises by `tilt`, both in radians.
    """
    right, up = np.eye(3)[[across, 1 if across == 2 else 2]]
    out = np.cross(right, up)
    right, out = (
        np.cos(turn) * right - np.sin(turn) * out,
        np.sin(turn) * right + np.cos(turn) * out,
    )
    up, out = np.cos(tilt) * up - np.sin(tilt) * out, np.sin(tilt) * up + np.cos(tilt) * out
    return np.array([right, up, out])
