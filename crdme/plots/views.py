"""How an array over voxels becomes a flat picture, with the walls and membranes drawn on it.

A *field* is any array over the voxels. *Fractions* are the share of each voxel that lies in the
domain or in a region. *Facets* are a membrane's triangles, or in 2D its segments. Sizes of
figures are in inches, and were chosen by eye.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.image import AxesImage

from crdme.drawing.canvas import Canvas, pretty_unit, set_labels, with_unit
from crdme.errors import ModelError, unknown
from crdme.runs.results.frames import AXES
from lattice.shapes.solids import Array

COLOR_MAP = "YlGnBu"
OUTSIDE_COLOR = "0.88"  # shows where a species cannot be


@dataclass
class View:
    """A slice through one layer of voxels, a sum along an axis, or a flat domain as it is."""

    edges: list[Array]  # of the voxels, along each axis
    unit: str  # of length
    axis: int | None = None  # that is looked along; None for a flat domain
    layer: int | None = None  # along that axis; None for a sum

    @classmethod
    def along(
        cls, edges: list[Array], unit: str, axis: str, at: float | None, sliced: bool
    ) -> "View":
        """Return the view along a named axis: a slice if `sliced`, and otherwise a sum.

        A slice is at `at`, or by default in the middle. A flat domain is always shown as it is.
        """
        if axis not in AXES:
            raise ModelError(unknown("axis", axis, AXES))
        if len(edges) == 2:
            return cls(edges, unit)
        faces = edges[number := AXES.index(axis)]
        if at is not None and not faces[0] <= at <= faces[-1]:
            span = with_unit(f"{faces[0]:g} to {faces[-1]:g}", unit)
            raise ModelError(f"at: {at:g} is outside the domain, {span}")
        layer = (len(faces) - 1) // 2 if at is None else np.searchsorted(faces[1:-1], at, "right")
        return cls(edges, unit, number, int(layer) if sliced else None)

    @property
    def is_summed(self) -> bool:
        """Whether this is a projection."""
        return self.axis is not None and self.layer is None

    @property
    def shown_axes(self) -> list[int]:
        """The axes that run across and up the picture."""
        return [n for n in range(len(self.edges)) if n != self.axis]

    @property
    def level(self) -> float:
        """The coordinate of a slice's middle plane."""
        assert self.axis is not None and self.layer is not None
        return float(self.edges[self.axis][self.layer : self.layer + 2].mean())

    @property
    def description(self) -> str:
        """Where the slice is, or what is summed, for a title."""
        if self.axis is None:
            return ""
        if self.is_summed:
            return f"summed along {AXES[self.axis]}"
        level = round(self.level, 12)  # with the + 0 below, round-off shows as neither 1e-17 nor -0
        return f"{AXES[self.axis]} = {level + 0:.4g} {pretty_unit(self.unit)}".strip()

    def flatten(self, field: Array, reduce: Callable[..., Array] = np.sum) -> Array:
        """Return a field's slice, or what `reduce` makes of it along the axis."""
        if self.axis is None:
            return field
        if self.layer is None:
            return reduce(field, self.axis)
        return np.moveaxis(field, self.axis, 0)[self.layer]

    def panels(self, count: int, side: float = 4.2, extra: float = 0) -> tuple[Canvas, list[Axes]]:
        """Return a figure and its `count` panels of this view's shape, each `side` inches wide.

        Each has `extra` inches beside it, for a second scale on its colour bar.
        """
        width, height = (np.ptp(self.edges[n]) for n in self.shown_axes)
        columns = 2 if count == 4 else min(count, 3)  # four panels make a square
        rows = math.ceil(count / columns)
        image_width = side - 1.5  # the rest is for the labels and the colour bar
        inches_high = image_width * np.clip(height / width, 0.3, 2)
        figure = Canvas(0.6 + (side + extra) * columns, 0.5 + (0.8 + inches_high) * rows)
        figure.set_layout_engine("compressed")  # which suits panels of a fixed aspect
        return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]

    def draw(self, axes: Axes, picture: Array, fractions: Iterable[Array], title: str) -> AxesImage:
        """Draw a flattened field with the outlines of the domain and its regions.

        Pixels that are NaN show `OUTSIDE_COLOR`. `fractions` are as for `draw_outlines`.
        """
        x, y = (self.edges[n] for n in self.shown_axes)
        extent = x[0], x[-1], y[0], y[-1]
        axes.set_facecolor(OUTSIDE_COLOR)
        image = axes.imshow(
            picture.T, COLOR_MAP, origin="lower", extent=extent, interpolation="nearest"
        )
        self.draw_outlines(axes, fractions)
        axes.set(xlim=extent[:2], ylim=extent[2:])
        self.label(axes, title)
        return image

    def draw_outlines(self, axes: Axes, fractions: Iterable[Array]) -> None:
        """Outline the domain, whose fractions come first, and in dashes each region.

        The fractions are over the voxels, not yet flattened. A sum shows their silhouettes.
        """
        for number, fraction in enumerate(fractions):
            color, line, order = ("0.35", "--", 2) if number else ("black", "-", 3)
            self._contour(axes, self.flatten(fraction, np.max), color, line, order)

    def _contour(self, axes: Axes, shares: Array, color: str, line: str, order: int) -> None:
        """Draw the line round the pixels whose share is over a half, if there are any.

        `line` and `order` are matplotlib's linestyle and zorder.
        """
        edges = (self.edges[n] for n in self.shown_axes)
        # The pixels' centres, and one more at each end for the empty border that closes the line.
        centres = [np.append(e, 2 * e[-1] - e[-2]) - (e[1] - e[0]) / 2 for e in edges]
        if (padded := np.pad(shares, 1)).max() > 0.5:
            axes.contour(
                *centres, padded.T, [0.5], colors=color, linestyles=line, linewidths=1, zorder=order
            )

    def draw_membrane(
        self, axes: Axes, facets: Array, areas: Array, color: str, width: float
    ) -> bool:
        """Draw where a slice meets a membrane, `width` points thick, and say whether it does.

        `areas` is the membrane's area in each voxel. If the slice's middle plane cuts no facet, as
        when the membrane lies flat in the layer, the voxels that hold some of it are outlined.
        `facets` is over (facet, corner, axis). The view must not be a sum.
        """
        segments = facets if self.axis is None else _cross_section(facets, self.axis, self.level)
        if len(segments):
            lines = list(segments[..., self.shown_axes])
            drawn = LineCollection(
                lines, color=color, lw=width, capstyle="round", zorder=4, clip_on=False
            )
            axes.add_collection(drawn, autolim=False)
            return True
        present = self.flatten(areas) > 0
        self._contour(axes, present.astype(float), color, "-", 4)
        return bool(present.any())

    def label(self, axes: Axes, title: str) -> None:
        """Name a panel's axes, and give it a title."""
        x, y = (with_unit(AXES[n], self.unit) for n in self.shown_axes)
        set_labels(axes, x, y, title)


def _cross_section(triangles: Array, axis: int, level: float) -> Array:
    """Return the segments, over (segment, end, axis), in which a plane cuts some triangles."""
    heights = triangles[..., axis] - level
    # Whether the edge from each corner to the next crosses the plane: two in a triangle, or none.
    crosses = (heights > 0) != (np.roll(heights, -1, axis=1) > 0)
    starts, ends = triangles[crosses], np.roll(triangles, -1, axis=1)[crosses]
    shares = (level - starts[:, axis]) / (ends[:, axis] - starts[:, axis])
    return (starts + shares[:, None] * (ends - starts)).reshape(-1, 2, 3)
