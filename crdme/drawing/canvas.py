"""Figures and animations that need no display, and labels that are never read as formulas."""

import base64
import io
import math
import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, cast

from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.text import Text

AXIS_NAMES = ("x", "y", "z")
_FRAME_MILLISECONDS = 100
_GIF_DPI = 90  # keeps a hundred frames of a few panels within a few megabytes

LegendEntries = dict[str, Artist | Container]
"""What a legend shows beside each of its labels."""


class Canvas(Figure):
    """A matplotlib figure that pyplot does not manage, and that shows itself in a notebook.

    Its width and height are in inches.
    """

    def __init__(self, width: float = 6.4, height: float = 4.2) -> None:
        super().__init__((width, height), dpi=120, layout="constrained")

    def png(self, dpi: float | None = None) -> bytes:
        """Return the figure as the contents of a PNG file."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=dpi)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        """Return the picture that a notebook shows."""
        return self.png()

    def animate(self, show_frame: Callable[[int], object], frame_count: int) -> "Animation":
        """Return an animation in which `show_frame(n)` updates this figure to frame n."""
        show_frame(0)
        self.draw_without_rendering()
        self.set_layout_engine("none")  # so that the panels hold still
        # matplotlib uses what the function returns only when it is asked to blit.
        return Animation(
            self,
            cast("Callable[[int], list[Artist]]", show_frame),
            frame_count,
            interval=_FRAME_MILLISECONDS,
        )


class Animation(FuncAnimation):
    """A matplotlib animation that plays in a notebook as a GIF, with no video encoder."""

    def save_gif(self, path: Path) -> None:
        """Write all the frames to a GIF file, with Pillow, which matplotlib brings along."""
        self.save(path, writer="pillow", dpi=_GIF_DPI)

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "animation.gif"
            self.save_gif(path)
            return image_tag(path.read_bytes(), "gif", "An animation of the result")

    def __del__(self) -> None:
        """Do nothing. matplotlib would advise a call of `plt.show`, which does not apply here."""


def image_tag(contents: bytes, image_format: str, description: str) -> str:
    """Return an HTML image that holds its own data."""
    data = base64.b64encode(contents).decode()
    return f'<img alt="{description}" src="data:image/{image_format};base64,{data}">'


def literal(text: Text) -> Text:
    """Stop matplotlib from reading what lies between dollar signs as a formula; return `text`."""
    text.set(parse_math=False, usetex=False)
    return text


def pretty_unit(unit: str) -> str:
    """Return a unit as it is printed in a figure: "um^2" becomes "µm²"."""
    return re.sub(r"\bu(?=[msM]\b)", "µ", unit).replace("^2", "²").replace("^3", "³")


def with_unit(name: str, unit: str) -> str:
    """Return a label such as "x (µm)", or the name alone if there is no unit."""
    return f"{name} ({pretty_unit(unit)})" if unit else name


def set_labels(axes: Axes, x: str, y: str, title: str = "") -> None:
    """Label both axes of a panel, and give it a title."""
    for text in axes.set_xlabel(x), axes.set_ylabel(y), axes.set_title(title, fontsize="medium"):
        literal(text)


def set_heading(figure: Figure, heading: str) -> Text:
    """Put a title over all the panels of a figure, and return it."""
    return literal(figure.suptitle(heading, fontsize="medium"))


def add_legend(
    owner: Axes | Figure, entries: Mapping[str, Artist | Container], **placement: Any
) -> None:
    """Add a legend that shows each artist of `entries` beside its key.

    The labels are set afterwards, since matplotlib would leave out one that starts with "_".
    """
    blanks = ["-"] * len(entries)
    handles = cast(list[Artist], list(entries.values()))  # it takes error bars' containers too
    box = owner.legend(handles, blanks, fontsize="small", frameon=False, **placement)
    for text, name in zip(box.get_texts(), entries):
        literal(text).set_text(name)


def add_legend_below(figure: Figure, entries: Mapping[str, Artist | Container]) -> None:
    """Add a legend under the panels, in as many columns as fit, and heighten the figure for it."""
    if not entries:
        return
    column_inches = 0.6 + 0.075 * max(map(len, entries))  # a handle, and small characters
    columns = min(len(entries), max(int(figure.get_figwidth() / column_inches), 1))
    rows = math.ceil(len(entries) / columns)
    figure.set_figheight(
        figure.get_figheight() + 0.19 * (rows - 1)
    )  # inches in a row of small text
    add_legend(figure, entries, loc="outside lower center", ncols=columns)


def unused_label(name: str, entries: Mapping[str, Artist | Container]) -> str:
    """Return `name`, with spaces after it if a legend's entries already have that key."""
    while name in entries:
        name += " "
    return name
