"""A stage drawn by matplotlib, as a still or an animation.

The view is fixed, so the facets are projected and sorted by depth once. matplotlib's own 3D axes
would sort them at every frame, and apart from the dots. Sizes and opacities were chosen by eye.

A *stage* holds what a picture in three dimensions shows: walls, *surface fields* (membrane species,
as colour on the *facets*, or triangles, of their membranes) and *clouds* (volume species, as dots).
`camera` has the directions right, up and towards the viewer as its rows, so a projected point's
third coordinate is its *depth*, which grows towards the viewer. The picture is painted in *layers*
of depth, from the back, so that near facets cover far dots. A *frame* is one recorded time.

A stage lies between the corners `low` and `high`, and `is_box` says that the domain fills that box.
Its `membranes` are the surfaces that carry fields, and its `walls` are the others. A surface's
`name` is None for the domain's own wall. `focus` is a direction that should face the viewer, or
None. A field's colour is fullest at its `full_density`.
"""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgb
from matplotlib.gridspec import GridSpec
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from crdme.drawing.canvas import (
    AXIS_NAMES,
    Animation,
    Canvas,
    LegendEntries,
    add_legend_below,
    literal,
    pretty_unit,
    set_heading,
    unused_label,
    with_unit,
)
from crdme.drawing.stage import Stage, camera
from crdme.drawing.walls import WALL_COLOR, Wall, box_edges
from lattice.shapes.solids import Array

_LAYERS = 10  # of depth; within one, the dots lie over the facets
_LIGHT = np.array([-0.35, 0.5, 0.79])  # a unit vector, in the camera's frame


class Perspective:
    """A figure of a stage, which `show` fills with the molecules of one frame."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.camera = stage, camera(stage.high - stage.low, stage.focus)
        self.surfaces = [*stage.membranes.values(), *stage.walls]
        parts = [surface.facets for surface in self.surfaces]
        # All the facets in the camera's frame, over (facet, corner, direction).
        facets = np.concatenate([np.zeros((0, 3, 3)), *parts]) @ self.camera.T
        # Where each membrane's facets begin among them.
        self.first_facet = dict(zip(stage.membranes, np.cumsum([0, *map(len, parts)])))
        edges = box_edges(stage.low, stage.high) @ self.camera.T
        # The picture is cropped to the box's edges if they are drawn, and otherwise to the facets.
        visible = (facets if len(facets) and not stage.is_box else edges).reshape(-1, 3)
        low, high = visible.min(axis=0), visible.max(axis=0)
        self.layer_depths = np.linspace(low[2], high[2], _LAYERS + 1)[1:-1]  # between layers
        self._lay_out(low[:2], high[:2])
        self.brightness, self.bare_colors = _shade(facets, self.surfaces)
        self.facets_by_layer = self._sort_into_layers(facets[..., 2].mean(axis=1))
        self.polygons = [
            PolyCollection(list(facets[members, :, :2]), linewidths=0, zorder=2 * layer)
            for layer, members in enumerate(self.facets_by_layer)
        ]
        self.scatters = [self.axes.scatter([], [], lw=0, zorder=2 * n + 1) for n in range(_LAYERS)]
        for polygons in self.polygons:
            self.axes.add_collection(polygons, autolim=False).set_rasterized(True)
        if stage.is_box:
            # The layers' zorders run to twice their number, so the edges are drawn half-way back.
            lines = LineCollection(list(edges[..., :2]), color=WALL_COLOR, lw=0.9, zorder=_LAYERS)
            self.axes.add_collection(lines, autolim=False)

    def _sort_into_layers(self, depths: Array) -> list[Array]:
        """Return the indices of the depths that fall in each layer, from back to front."""
        order = np.argsort(depths)
        return np.split(order, np.searchsorted(depths[order], self.layer_depths))

    def _lay_out(self, low: Array, high: Array) -> None:
        """Make the figure for a projection that spans `low..high`, with its bars and legend."""
        fields, span = self.stage.surface_fields, (high - low).max()
        # Margins, with a deeper one below for the tripod and the scale bar.
        low, high = low - span * np.array([0.03, 0.15]), high + 0.03 * span
        height = float(np.clip(7 * (high - low)[1] / (high - low)[0], 2, 5))
        self.figure = Canvas(7.6, height + (1.45 if fields else 0.8))
        rows = [height, 0.1] if fields else [1]
        grid = self.figure.add_gridspec(len(rows), max(len(fields), 1), height_ratios=rows)
        self.axes = self.figure.add_subplot(grid[0, :])
        self.axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        self.axes.set_axis_off()
        origin = low + span * np.array([0.06, 0.05])
        self._add_tripod(origin, span)
        self._add_scale_bar(high[0] - 0.03 * span, origin[1], span)
        self._add_color_bars(grid)
        self._add_legend()
        self.title = set_heading(self.figure, " ")

    def _add_tripod(self, origin: Array, span: float) -> None:
        """Draw the directions of x, y and z from a point. `span` is the picture's longer side."""
        for name, arm in zip(AXIS_NAMES, 0.055 * span * self.camera[:2].T):
            self.axes.plot(*np.transpose([origin, origin + arm]), color="0.35", lw=0.9, zorder=99)
            x, y = origin + arm * (1 + 0.016 * span / np.hypot(*arm))
            self.axes.text(x, y, name, ha="center", va="center", size="small", color="0.35")

    def _add_scale_bar(self, right: float, y: float, span: float) -> None:
        """Draw a bar that ends at (right, y), of a round length up to a quarter of `span`."""
        # It is 1, 2 or 5 times a power of ten. The 1e-9 allows for round-off.
        decade = 10 ** np.floor(np.log10(span / 4))
        length = max(n * decade for n in (1, 2, 5) if n * decade <= span / 4 * (1 + 1e-9))
        self.axes.plot([right - length, right], [y, y], "k", lw=2.5, solid_capstyle="butt")
        text = f"{length:g} {pretty_unit(self.stage.unit)}".strip()
        literal(self.axes.text(right - length / 2, y + 0.012 * span, text, ha="center"))

    def _add_color_bars(self, grid: GridSpec) -> None:
        """Put a colour bar for each surface field in the grid's second row."""
        for column, field in enumerate(self.stage.surface_fields):
            colors = LinearSegmentedColormap.from_list("", ["white", field.color])
            scale = ScalarMappable(Normalize(0, field.full_density), colors)
            axes = self.figure.add_subplot(grid[1, column])
            bar = self.figure.colorbar(scale, axes, orientation="horizontal", extend="max")
            label = with_unit(field.name, self.stage.density_unit)
            bar.set_label(label, parse_math=False, size="small")
            axes.tick_params(labelsize="small")

    def _add_legend(self) -> None:
        """Name the clouds, the membranes and the regions."""
        entries: LegendEntries = {
            cloud.label: Line2D([], [], color=cloud.color, marker="o", ms=4, ls="")
            for cloud in self.stage.clouds
        }
        for surface in self.surfaces:
            if surface.name is not None:
                entries[unused_label(surface.name, entries)] = Patch(color=surface.color, alpha=0.4)
        add_legend_below(self.figure, entries)

    def _facet_colors(self, frame: int) -> Array:
        """Return each facet's RGBA in a frame, with the fields' colours laid over its bare one.

        The fields mix in proportion to their levels. A level is a field's density on the facet over
        its `full_density`, up to 1.
        """
        bare = self.bare_colors
        # On each facet: the fields' colours weighted by their levels, and the sum of those levels.
        paint, amount = np.zeros((len(bare), 3)), np.zeros((len(bare), 1))
        for field, density in zip(self.stage.surface_fields, self.stage.densities(frame)):
            start = self.first_facet[field.membrane]
            level = np.clip(density / field.full_density, 0, 1)[:, None]
            paint[start : start + len(density)] += level * to_rgb(field.color)
            amount[start : start + len(density)] += level
        cover = 0.7 * np.minimum(amount, 1)  # the paint's opacity; what lies behind always shows
        # The paint's mean colour is laid over the bare colour, by the usual rule for two opacities.
        opacity = cover + bare[:, 3:] * (1 - cover)
        mixed = cover * paint / np.maximum(amount, 1e-9) + (opacity - cover) * bare[:, :3]
        return np.hstack([mixed / opacity * self.brightness, opacity]).clip(0, 1)

    def show(self, frame: int) -> Canvas:
        """Draw the molecules of a frame, and return the figure."""
        colors = self._facet_colors(frame)
        for polygons, members in zip(self.polygons, self.facets_by_layer):
            polygons.set(facecolor=colors[members])
        clouds = self.stage.dots(frame)
        dots = np.concatenate([np.zeros((0, 3)), *clouds]) @ self.camera.T
        cloud_of_dot = np.repeat(np.arange(len(clouds)), [*map(len, clouds)])
        palette = np.array([(*to_rgb(cloud.color), 0.85) for cloud in self.stage.clouds])
        for scatter, members in zip(self.scatters, self._sort_into_layers(dots[:, 2])):
            scatter.set(
                offsets=dots[members, :2],
                facecolor=palette[cloud_of_dot[members]],
                sizes=[self.stage.dot_area],
            )
        self.title.set_text(self.stage.title(frame))
        return self.figure

    def animation(self) -> Animation:
        """Return an animation of all the stage's frames."""
        return self.figure.animate(self.show, len(self.stage.times))


def _shade(facets: Array, surfaces: list[Wall]) -> tuple[Array, Array]:
    """Return each facet's brightness, and its RGBA with no molecules on it.

    `facets` are those of all the surfaces, in the camera's frame. A facet is brightest when it is
    square to the light. It is most transparent when it faces the viewer, which brings out outlines.
    """
    normals = np.cross(facets[:, 1] - facets[:, 0], facets[:, 2] - facets[:, 0])
    normals /= np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None]
    brightness = (0.72 + 0.28 * abs(normals @ _LIGHT))[:, None]
    tints = np.reshape([to_rgb(surface.color) for surface in surfaces], (-1, 3))
    tints = np.repeat(tints, [len(surface.facets) for surface in surfaces], axis=0)
    opacity = 0.07 + 0.3 * (1 - abs(normals[:, 2])) ** 2
    return brightness, np.column_stack([tints, opacity])
