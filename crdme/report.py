"""Reports: tables as readable text, or as HTML for a notebook. Users' text is escaped."""

import html
import re
from typing import Self

_DURATIONS = ("days", 86400), ("hours", 3600), ("minutes", 60), ("s", 1)


def printable(text: str) -> str:
    """Replace each control character but the newline by "?", since a terminal would obey it."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def format_duration(seconds: float) -> str:
    """Write a length of time to two digits, in the largest unit that fits into it at least twice.


    From 1 s to 2 s it is in seconds too, and below that in milliseconds.
    """
    name, size = next((unit for unit in _DURATIONS if seconds >= 2 * unit[1]), ("ms", 1e-3))
    if 1 <= seconds < 2:  # "1.5 s" reads better than "1,500 ms"
        name, size = "s", 1
    rounded = float(f"{seconds / size:.2g}")  # a number again, so that 120 is not written 1.2e+02
    return f"{rounded:,g} {name}"


class Report:
    """Titled sections, each some lines or a table whose first row is its heading."""

    def __init__(self) -> None:
        self.sections: list[tuple[str, list[list[str]]]] = []

    def lines(self, title: str, lines: list[str]) -> Self:
        """Add a section of plain lines, unless there are none."""
        if lines:
            self.sections.append((title, [[line] for line in lines]))
        return self

    def table(self, title: str, rows: list[list[str]]) -> Self:
        """Add a table whose first row is its heading, and leave out the columns that are empty.

        A column is empty if it has nothing below its heading. If all of them are, no section is
        added.
        """
        columns = [column for column in zip(*rows) if any(column[1:])]
        if columns:
            self.sections.append((title, [list(row) for row in zip(*columns)]))
        return self

    def text(self) -> str:
        """Return the report for a terminal, with its columns aligned."""
        blocks = []
        for title, rows in self.sections:
            widths = [max(map(len, column)) for column in zip(*rows)]
            lines = ["  ".join(["", *map(str.ljust, row, widths)]).rstrip() for row in rows]
            blocks.append("\n".join([title, *lines]))
        return printable("\n\n".join(blocks))

    def html(self) -> str:
        """Return the report for a notebook, marked so that a $ in it is not taken for a formula."""
        parts = []
        for title, rows in self.sections:
            parts.append(f"<p><b>{html.escape(title)}</b></p><table>")
            for number, row in enumerate(rows):
                tag = "th" if number == 0 and len(row) > 1 else "td"
                cells = (f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in row)
                parts.append(f"<tr>{''.join(cells)}</tr>")
            parts.append("</table>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
