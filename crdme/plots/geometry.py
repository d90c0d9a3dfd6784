"""A model's domain, regions and membranes, with no mesh."""

import base64
import itertools
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from crdme.errors import refusals
from crdme.model.scheme import Scheme
from crdme.plots import walls
from crdme.plots.canvas import Canvas, label, legend, titled
from crdme.plots.perspective import Perspective
from crdme.plots.scene import HUES, Stage
from crdme.plots.walls import GLASS, TINTS, Wall
from crdme.runs.fields import WHOLE_DOMAIN
from lattice.shapes.solids import Array, Shape

_PIXELS = 400  # along the longest side, in the plane
_MOST_REGIONS = 12


def _depths(scheme: Scheme, shape: Shape, counts: Any) -> Array:
    """At the centres of a grid over the domain's bounds."""
    step = (scheme.high - scheme.low) / counts
    points = scheme.low + (np.indices(counts).reshape(scheme.dim, -1).T + 0.5) * step
    reach = 2 * step.max()
    with refusals():
        return shape.depth(points, reach).clip(-reach, reach).reshape(counts)


def _on_membrane(scheme: Scheme, name: str, facets: Array, step: Array) -> Array:
    """Of the facets round the shape that it is `of`, those that belong to a membrane."""
    of, within = scheme.membranes[name]
    middles, reach = facets.mean(axis=1), float(step.max())
    kept = np.ones(len(facets), bool)
    for shape in [scheme.domain] * bool(of) + ([scheme.regions[within]] if within else []):
        kept &= shape.depth(middles, reach) > -reach / 4
    for axis, faces in enumerate(scheme.faces):
        for end, face in zip((scheme.low, scheme.high), faces):
            kept &= (face == "reflect") | (abs(middles[:, axis] - end[axis]) > step[axis] / 4)
    return facets[kept]


def stage_of(scheme: Scheme) -> Stage:
    low, high = scheme.low, scheme.high
    counts = walls.samples(high - low)
    step, membranes = (high - low) / counts, []
    for name, color in zip(scheme.membranes, itertools.cycle(HUES)):
        shape = scheme.regions[of] if (of := scheme.membranes[name].of) else scheme.domain
        facets = walls.contour(_depths(scheme, shape, counts), low, high)
        membranes.append(Wall(name, _on_membrane(scheme, name, facets, step), color))
    shown = [*[None] * (not scheme.is_box), *list(scheme.regions)[:_MOST_REGIONS]]
    fields = {name or WHOLE_DOMAIN: _depths(scheme, scheme.solid(name), counts) for name in shown}
    others = walls.around((low, high), fields, [w.facets for w in membranes], step.max(), True)
    return Stage(low, high, scheme.scope.unit(1, 0), scheme.is_box, [*membranes, *others])


def _flat(scheme: Scheme) -> Canvas:
    from contourpy import contour_generator

    size, unit = scheme.high - scheme.low, scheme.scope.unit(1, 0)
    counts = np.maximum(np.round(_PIXELS * size / size.max()), 20).astype(int)
    step = size / counts
    x, y = (a + (np.arange(-1, n + 1) + 0.5) * h for a, n, h in zip(scheme.low, counts, step))
    axes = (figure := Canvas(6.4, float(np.clip(1 + 5 * size[1] / size[0], 2.4, 5)))).subplots()

    def field(shape: Shape) -> Array:
        return walls.enclosed(_depths(scheme, shape, counts)).T

    entries: dict[str, Any] = {}
    names = [None, *list(scheme.regions)[:_MOST_REGIONS]]
    for name, color in zip(names, itertools.chain([GLASS], itertools.cycle(TINTS))):
        if (depth := field(scheme.solid(name))).max() > 0:
            axes.contourf(
                x, y, depth, [0, 2 * depth.max()], colors=color, alpha=0.35 if name else 0.12
            )
            axes.contour(x, y, depth, [0], colors=color, linewidths=1)
            entries |= {name: Patch(color=color, alpha=0.4)} if name else {}
    for name, color in zip(scheme.membranes, itertools.cycle(HUES)):
        shape = scheme.regions[of] if (of := scheme.membranes[name].of) else scheme.domain
        lines: Any = contour_generator(x, y, field(shape)).lines(0)
        segments = np.concatenate(
            [np.zeros((0, 2, 2)), *(np.stack([p[:-1], p[1:]], 1) for p in lines)]
        )
        own = list(_on_membrane(scheme, name, segments, step))
        axes.add_collection(LineCollection(own, color=color, lw=2.5, capstyle="round", zorder=3))
        entries[name + " " * (name in entries)] = Line2D([], [], color=color, lw=2.5)
    margin = size.max() / 50
    axes.set(
        xlim=(x[0] - margin, x[-1] + margin), ylim=(y[0] - margin, y[-1] + margin), aspect="equal"
    )
    label(axes, titled("x", unit), titled("y", unit))
    if entries:
        legend(figure, entries, loc="outside lower center", ncols=min(len(entries), 4))
    return figure


def picture_of(scheme: Scheme) -> Canvas:
    return _flat(scheme) if scheme.dim == 2 else Perspective(stage_of(scheme)).show(0)


def as_html(scheme: Scheme) -> str:
    data = base64.b64encode(picture_of(scheme).png(dpi=75)).decode()
    return f'<img alt="The geometry of the model" src="data:image/png;base64,{data}">'
