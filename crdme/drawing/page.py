"""A stage drawn by Plotly: one HTML file that needs no network, with rotation and a time slider.

A *stage* holds what a picture in three dimensions shows: walls, *surface fields* (membrane species,
as colour on the *facets*, or triangles, of their membranes) and *clouds* (volume species, as dots).
A *frame* is one recorded time. A density's *level* is a whole number from 0 to 255, which is its
place on the colour scale. Sizes, positions and opacities were chosen by eye.

The top of a field's colour scale is at its `full_density`. `stage.times` has a label for each
frame. `stage.is_box` says that the domain fills the box from `low` to `high`. `stage.focus` is a
direction that should face the viewer, or None. `camera` returns the view's directions right, up and
towards the viewer.
"""

import html
import math
import warnings
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import to_hex, to_rgb

from crdme.drawing.canvas import AXIS_NAMES, with_unit
from crdme.drawing.stage import Stage, camera
from crdme.drawing.walls import WALL_COLOR, box_edges
from crdme.readers.access import import_extra
from lattice.shapes.solids import Array

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_MOST_FRAME_BYTES = 60_000_000  # a larger page is slow to open
_DOT_BYTES = 60_000  # in one frame: some 5,000 dots of three floats
_LEVELS = 255  # a density is sent as one byte

Trace = dict[str, object]
"""One drawn object, in Plotly's JSON schema."""


def _escape(name: str) -> str:
    """Return a name that stays text: Plotly obeys some HTML tags, and sends $...$ to MathJax."""
    return html.escape(name, quote=False).replace("$", "&#36;")


def _coordinates(points: Array) -> dict[str, Array]:
    """Return points over (point, axis) as the keys x, y and z of a trace."""
    return dict(zip(AXIS_NAMES, np.ascontiguousarray(points.T, np.float32)))


def _surface_trace(name: str, facets: Array, **style: object) -> Trace:
    """Return the trace of some triangles, with their shared corners stored once.

    `facets` is over (triangle, corner, axis).
    """
    vertices, corners = np.unique(
        facets.reshape(-1, 3).astype(np.float32), return_inverse=True, axis=0
    )
    indices = dict(zip("ijk", np.ascontiguousarray(corners.reshape(-1, 3).T, np.uint32)))
    style |= {"name": _escape(name), "showlegend": True, "hoverinfo": "skip"}
    lighting = {"ambient": 0.85, "diffuse": 0.25, "specular": 0}
    return {"type": "mesh3d", "lighting": lighting, **_coordinates(vertices), **indices, **style}


def _frame_data(stage: Stage, frame: int) -> list[Trace]:
    """Return what changes from frame to frame: the surface fields' levels, then the dots."""
    traces: list[Trace] = []
    for field, density in zip(stage.surface_fields, stage.densities(frame)):
        levels = (np.clip(density / field.full_density, 0, 1) * _LEVELS).round().astype(np.uint8)
        traces.append({"type": "mesh3d", "intensity": levels})
    return traces + [{"type": "scatter3d", **_coordinates(dots)} for dots in stage.dots(frame)]


def _field_traces(stage: Stage) -> list[Trace]:
    """Return a trace for each surface field, with its colour bar.

    Of several fields on one membrane only the first is visible, until the legend is clicked.
    """
    traces, painted, count = [], set[str](), len(stage.surface_fields)
    for number, field in enumerate(stage.surface_fields):
        membrane = stage.membranes[field.membrane]
        bar = {
            "orientation": "h",
            "len": 0.9 / max(count, 2),
            "thickness": 10,
            "x": (number + 0.5) / count,
            "y": 1,
            "tickvals": [0, _LEVELS / 2, _LEVELS],
            "ticktext": [f"{share * field.full_density:.3g}" for share in (0, 0.5, 1)],
            "title": {"text": _escape(with_unit(field.name, stage.density_unit)), "side": "top"},
        }
        pale = to_hex(tuple(0.8 + 0.2 * np.array(to_rgb(membrane.color))))
        style = {"intensitymode": "cell", "cmin": 0, "cmax": _LEVELS, "colorbar": bar}
        style |= {"colorscale": [[0, pale], [1, field.color]], "opacity": 0.6}
        style["visible"] = "legendonly" if field.membrane in painted else True
        painted.add(field.membrane)
        traces.append(_surface_trace(f"{field.name} on {field.membrane}", membrane.facets, **style))
    return traces


def _traces(stage: Stage, frame: int) -> list[Trace]:
    """Return all the traces at a frame. Those that change come first, as in `_frame_data`."""
    traces = _field_traces(stage)
    for cloud in stage.clouds:
        # `dot_area` is in square points, but Plotly takes a marker's diameter.
        marker = {"color": cloud.color, "size": 0.5 + stage.dot_area**0.5 / 2}
        traces.append({"name": _escape(cloud.label), "mode": "markers", "marker": marker})
    traces = [trace | data for trace, data in zip(traces, _frame_data(stage, frame))]
    for name, facets, color in stage.walls:
        traces.append(_surface_trace(name or "walls", facets, color=color, opacity=0.18))
    if stage.is_box:
        gap = (0, 0), (0, 1), (0, 0)  # a NaN after each edge lifts the pen
        ends = np.pad(box_edges(stage.low, stage.high), gap, constant_values=np.nan)
        line = {"mode": "lines", "line": {"color": WALL_COLOR}, "hoverinfo": "skip"}
        points = _coordinates(ends.reshape(-1, 3))
        traces.append({"type": "scatter3d", "name": "walls", **line, **points})
    return traces


def _layout(stage: Stage) -> dict[str, object]:
    """Return the page's axes, camera and legend. The distances were chosen by eye."""
    size = stage.high - stage.low
    _, _, out = camera(size, stage.focus)  # the direction towards the viewer
    scene: dict[str, object] = {
        f"{name}axis": {"title": {"text": _escape(with_unit(name, stage.unit))}, "range": [a, b]}
        for name, a, b in zip(AXIS_NAMES, stage.low - size / 100, stage.high + size / 100)
    }
    upright = np.eye(3)[camera(size)[1].argmax()]  # the axis that is nearest to the view's "up"
    # The box's sides in Plotly's units, scaled to fill the page unless a long side would not fit.
    sides = size * min(1.27 / np.median(size), 3.2 / size.max())
    scene["camera"] = {"eye": dict(zip("xyz", 2.9 * out)), "up": dict(zip("xyz", upright))}
    scene["aspectratio"] = dict(zip("xyz", sides))
    scene["dragmode"] = "turntable" if upright[2] else "orbit"  # a turntable keeps z up
    return {
        "template": "plotly_white",
        "uirevision": "kept",  # so that a new frame leaves the camera where it is
        "showlegend": True,
        "scene": scene,
        "legend": {"itemsizing": "constant", "y": 0.5},
        "margin": {"l": 10, "r": 10, "t": 70, "b": 10},
    }


def _play(frame_names: list[str | None] | None, milliseconds: int) -> dict[str, object]:
    """Return the action of a control that shows these frames, for so many milliseconds each.

    To Plotly, None means all the frames, and [None] means a pause.
    """
    timing = {"frame": {"duration": milliseconds, "redraw": True}, "transition": {"duration": 0}}
    timing_and_mode = timing | {"mode": "immediate", "fromcurrent": True}
    return {"method": "animate", "args": [frame_names, timing_and_mode]}


def _controls(stage: Stage, frames: list[int], first: int) -> dict[str, object]:
    """Return the layout of a slider over these frames, and of buttons to play and pause.

    The slider starts at the frame `first`, which must be among them.
    """
    slider = {
        "steps": [{"label": _escape(stage.times[n]), **_play([str(n)], 0)} for n in frames],
        "active": frames.index(first),
        "currentvalue": {"prefix": "t = "},
        "x": 0.15,
        "len": 0.85,
    }
    buttons = [{"label": "Play", **_play(None, 150)}, {"label": "Pause", **_play([None], 0)}]
    menu = {"type": "buttons", "direction": "left", "buttons": buttons, "x": 0.13, "y": -0.05}
    return {"sliders": [slider], "updatemenus": [menu]}


def _frames_that_fit(stage: Stage, first: int) -> list[int]:
    """Return evenly spaced frames that fit in a page, with `first` and the last among them."""
    count = len(stage.times)
    # A frame takes about 1,000 bytes of JSON, and one byte for each facet of each surface field.
    frame_bytes = 1000 + sum(len(stage.membranes[f.membrane].facets) for f in stage.surface_fields)
    if stage.clouds:
        frame_bytes += _DOT_BYTES
    stride = math.ceil(count * frame_bytes * 4 / 3 / _MOST_FRAME_BYTES)  # base64 adds a third
    frames = sorted({*range(0, count, stride), first, count - 1})
    if len(frames) < count:
        message = f"to keep the file small, it has {len(frames)} of the {count} frames"
        warnings.warn(message, stacklevel=2)
    return frames


def plotly_figure(stage: Stage, first: int) -> "Figure":
    """Return a Plotly figure of the stage that opens at the frame `first`."""
    graph_objects = import_extra("plotly.graph_objects", "html")
    layout, frames = _layout(stage), list[int]()
    if len(stage.times) > 1:
        frames = _frames_that_fit(stage, first)
        layout |= _controls(stage, frames, first)
    else:
        layout["title"] = {"text": _escape(stage.title(first)), "x": 0.02, "y": 0.03}
    steps = [{"name": str(n), "data": _frame_data(stage, n)} for n in frames]
    return graph_objects.Figure(_traces(stage, first), layout, steps)


def page_text(figure: "Figure") -> str:
    """Return a whole HTML page that holds a Plotly figure and Plotly's own script."""
    config = {"displaylogo": False, "showSendToCloud": False, "responsive": True}
    body = figure.to_html(config, auto_play=False, include_plotlyjs=True, full_html=False)
    head = '<meta charset="utf-8"><title>crdme</title>'
    head += "<style>html, body, body > div { height: 100%; margin: 0 }</style>"
    return f"<!DOCTYPE html>\n<html><head>{head}</head><body>{body}</body></html>"
