"""A picture of a domain with its regions and membranes, from their shapes and with no mesh.

A *stage* holds what a picture in three dimensions shows. *Facets* are a surface's triangles, or in
2D its segments. A shape's *depth* is a signed distance from its surface, positive inside.
Shapes are sampled at the centres of a grid with `counts` points along each axis, a `step` apart.
Sizes, margins and opacities were chosen by eye.
"""

import itertools
from dataclasses import dataclass
from typing import cast

import numpy as np
from contourpy import contour_generator
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from crdme.drawing import walls
from crdme.drawing.canvas import (
    Canvas,
    LegendEntries,
    add_legend_below,
    image_tag,
    set_labels,
    unused_label,
    with_unit,
)
from crdme.drawing.perspective import Perspective
from crdme.drawing.stage import Stage
from crdme.drawing.walls import REGION_COLORS, WALL_COLOR, Wall, membrane_color
from crdme.errors import refusals
from lattice.shapes.solids import Array, Intersection, Shape

_PIXELS = 400  # along the longest side of a flat domain
_MOST_REGIONS = 12  # more could not be told apart


@dataclass
class GeometrySketch:
    """The shapes of a model, and the ways to draw them."""

    low: Array  # the corners of the domain's bounds
    high: Array
    unit: str  # of length
    is_box: bool  # whether the domain fills its bounds
    faces: tuple[tuple[str, str], ...]  # per axis, "reflect", "absorb" or "periodic" at each end
    domain: Shape
    regions: dict[str, Shape]
    # For each membrane, the region that it surrounds (None for the domain) and the one, if any,
    # that it is limited to.
    membranes: dict[str, tuple[str | None, str | None]]

    def figure(self) -> Canvas:
        """Return a matplotlib figure: a plan in two dimensions, and a perspective in three."""
        return self._plan() if len(self.low) == 2 else Perspective(self.stage()).show(0)

    def html(self) -> str:
        """Return a small picture as HTML, for a notebook."""
        return image_tag(self.figure().png(dpi=75), "png", "The geometry of the model")

    def stage(self) -> Stage:
        """Return the membranes and the other walls of a geometry in three dimensions."""
        low, high = self.low, self.high
        counts = walls.sample_counts(high - low)
        step, membranes = (high - low) / counts, []
        for number, name in enumerate(self.membranes):
            color = membrane_color(number)
            facets = walls.contour(self._depths(self._surrounded_by(name), counts), low, high)
            membranes.append(Wall(name, self._keep_membrane(name, facets, step), color))
        fields = {  # the stage is told of a box, so that needs no wall here
            name: self._depths(shape, counts)
            for name, shape in self._spaces().items()
            if name is not None or not self.is_box
        }
        # Each other wall leaves out the facets that repeat a membrane or an earlier wall. A small
        # region stays closed, unless all of it is a repeat.
        drawn = [membrane.facets for membrane in membranes]
        others = walls.distinct_walls(
            (low, high), fields, drawn, step.max(), close_small_regions=True
        )
        return Stage(low, high, self.unit, self.is_box, [*membranes, *others])

    def _spaces(self) -> dict[str | None, Shape]:
        """Return the domain, under None, and the part of it in each region that is drawn."""
        spaces: dict[str | None, Shape] = {None: self.domain}
        for name in list(self.regions)[:_MOST_REGIONS]:
            spaces[name] = Intersection((self.domain, self.regions[name]))
        return spaces

    def _surrounded_by(self, membrane: str) -> Shape:
        """Return the shape on whose surface a membrane lies."""
        region, _ = self.membranes[membrane]
        return self.regions[region] if region else self.domain

    def _depths(self, shape: Shape, counts: NDArray[np.int64]) -> Array:
        """Return how far inside a shape each centre of a grid lies, up to two steps either way."""
        step = (self.high - self.low) / counts
        points = self.low + (np.indices(tuple(counts)).reshape(len(step), -1).T + 0.5) * step
        reach = 2 * step.max()
        with refusals():
            return shape.depth(points, reach).clip(-reach, reach).reshape(counts)

    def _keep_membrane(self, membrane: str, facets: Array, step: Array) -> Array:
        """Return those facets of the surrounded shape that belong to the membrane.

        They lie in the domain and in the limiting region, and on no absorbing or periodic face.
        `facets` is over (facet, corner, axis).
        """
        surrounded, within = self.membranes[membrane]
        limits = [self.domain] if surrounded else []
        if within:
            limits.append(self.regions[within])
        middles, reach = facets.mean(axis=1), float(step.max())
        kept = np.ones(len(facets), bool)
        # The sampled surface is a little off the true one, so each test allows a quarter of a step.
        for shape in limits:
            kept &= shape.depth(middles, reach) > -reach / 4
        for axis, faces in enumerate(self.faces):
            for end, face in zip((self.low, self.high), faces):
                if face != "reflect":
                    kept &= abs(middles[:, axis] - end[axis]) > step[axis] / 4
        return facets[kept]

    def _plan(self) -> Canvas:
        """Draw a flat geometry, with its regions filled and its membranes as thick lines."""
        size = self.high - self.low
        counts = np.maximum(np.round(_PIXELS * size / size.max()), 20).astype(int)
        step = size / counts
        # The samples' coordinates, with one more at each end for the layer of padding.
        x, y = (a + (np.arange(-1, n + 1) + 0.5) * h for a, n, h in zip(self.low, counts, step))
        figure = Canvas(6.4, float(np.clip(1 + 5 * size[1] / size[0], 2.4, 5)))
        axes = figure.subplots()
        entries: LegendEntries = {}
        colors = itertools.chain([WALL_COLOR], itertools.cycle(REGION_COLORS))
        for (name, shape), color in zip(self._spaces().items(), colors):
            depth = walls.pad_with_outside(self._depths(shape, counts)).T
            if depth.max() > 0:  # else it lies outside the domain, or between the samples
                opacity = 0.35 if name else 0.12
                axes.contourf(x, y, depth, [0, 2 * depth.max()], colors=color, alpha=opacity)
                axes.contour(x, y, depth, [0], colors=color, linewidths=1)
                if name:
                    entries[name] = Patch(color=color, alpha=0.4)
        for number, name in enumerate(self.membranes):
            color = membrane_color(number)
            depth = walls.pad_with_outside(self._depths(self._surrounded_by(name), counts)).T
            curves = cast(list[Array], contour_generator(x, y, depth).lines(0))
            pieces = [np.stack([curve[:-1], curve[1:]], 1) for curve in curves]
            segments = np.concatenate([np.zeros((0, 2, 2)), *pieces])
            kept = list(self._keep_membrane(name, segments, step))
            axes.add_collection(
                LineCollection(kept, color=color, lw=2.5, capstyle="round", zorder=3)
            )
            entries[unused_label(name, entries)] = Line2D([], [], color=color, lw=2.5)
        margin = size.max() / 50
        axes.set(xlim=(x[0] - margin, x[-1] + margin), ylim=(y[0] - margin, y[-1] + margin))
        axes.set_aspect("equal")
        set_labels(axes, with_unit("x", self.unit), with_unit("y", self.unit))
        add_legend_below(figure, entries)
        return figure
