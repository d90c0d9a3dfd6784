"""Builds the manual as a site: sphinx-build -W docs site. A broken link is a warning."""

import inspect
import re
from pathlib import Path
from typing import Any

from pydantic import BaseModel

import crdme

project, release = "crdme", crdme.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
html_theme, html_show_copyright, html_show_sourcelink = "furo", False, False
myst_heading_anchors = 4
default_role = "code"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False

_ARGUMENT = re.compile(r"([.\w]+(?:, \w+)*): (.*)")


def _signature(app: Any, what: str, name: str, item: Any, *rest: Any) -> tuple[str, None] | None:
    """A model's parts take their fields: some by position, and the others by keyword."""
    if not (inspect.isclass(item) and issubclass(item, BaseModel)):
        return None
    fields = {
        key: key
        if field.is_required()
        else f"{key}={field.get_default(call_default_factory=True)!r}"
        for key, field in item.model_fields.items()
        if key not in ("shape", "type")
    }
    leading = [fields.pop(key) for key in item.positional]
    return f"({', '.join(leading + ['*'] * bool(fields) + [*fields.values()])})", None


def _docstring(app: Any, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """Lines like "name: meaning" become a list of definitions, and bars stay bars."""
    found, listing = [], False
    for before, line in zip(["-", *lines], lines):
        line = line.replace("|", r"\|")
        if (match := _ARGUMENT.fullmatch(line)) and (listing or not before):
            found += ["", match[1], f"    {match[2]}"]
            listing = True
        else:
            found += [""] * (listing and not line.startswith(" ")) + [line]
            listing = listing and line.startswith(" ")
    lines[:] = found


def _source(app: Any, page: str, text: list[str]) -> None:
    """The front page is the README, and the reference has an entry for each public name."""
    if page == "index":
        readme = (Path(app.srcdir).parent / "README.md").read_text("utf-8")
        readme = re.sub(r"\]\((?!http|#)", "](../", readme).replace("](../docs/", "](")
        pages = dict.fromkeys(re.findall(r"\]\(([\w-]+)\.md", readme))
        text[0] = "\n".join([readme, "```{toctree}", ":hidden:", *pages, "```"])
    elif page == "reference":
        public = {name: getattr(crdme, name) for name in crdme.__all__}
        public["bd.simulate"] = crdme.bd.simulate
        for title, kind, test in [
            ("Functions", "function", inspect.isfunction),
            ("Classes", "class", inspect.isclass),
        ]:
            names = sorted(name for name, item in public.items() if test(item))
            entries = "".join(f".. auto{kind}:: crdme.{name}\n" for name in names)
            entries = entries.replace("Model\n", "Model\n   :members: with_parameters\n")
            text[0] += f"\n## {title}\n\n```{{eval-rst}}\n{entries}```\n"


def setup(app: Any) -> None:
    app.connect("source-read", _source)
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-process-docstring", _docstring)
