"""This module tells which tool wrote a geometry, and reads what its annotations add.

VCell and spatial-model-editor (SME) are two such tools. An element's `flag` is one of its boolean
attributes, or None if that is missing or unreadable. Its `child` is None if it has no such child.
"""

import re
from collections.abc import Iterator

from crdme.files.sbml.document import Document
from crdme.files.sbml.markup import Element

_SME = re.compile(rb"""xmlns[:\w]*=["'][^"']*/spatial-model-editor""")
# spatial-model-editor keeps these terms of its equations in its settings alone.
_EXTRAS = {
    "speciesDiffusionConstantArrays": "diffusion that varies in space",
    "speciesAnalyticDiffusionConstants": "diffusion that varies in space",
    "speciesCrossDiffusionConstants": "cross-diffusion",
}


def written_by_vcell(document: Document) -> bool:
    """Tell whether VCell wrote the file, by its geometry's id or by its namespace."""
    geometry = document.geometry
    named = geometry is not None and geometry.get("id") == "vcell"
    return named or b"sourceforge.net/projects/vcell" in document.markup.data


def written_by_sme(document: Document) -> bool:
    """Tell whether spatial-model-editor wrote the file, by its namespace.

    That tool uses the model's units throughout. The units that it leaves on species, compartments
    and parameters may be out of date, so callers ignore them.
    """
    return bool(_SME.search(document.markup.data))


def unsupported(document: Document) -> Iterator[str]:
    """Yield a message for each term in use that spatial-model-editor keeps in its settings alone.

    The settings are in the model's annotation, as lists of entries with a species as their `key`.
    Such a term is not in the SBML proper, so the model that is read would lack it.
    """
    annotation = document.element.child("annotation")
    for element in annotation.descendants() if annotation and written_by_sme(document) else ():
        if element.tag in _EXTRAS and any(map(_is_set, element.children)):
            yield f"spatial-model-editor's {_EXTRAS[element.tag]} is not supported"
        # A storage value multiplies a species' time derivative, so only 1 changes nothing.
        for entry in element.children if element.tag == "speciesStorageValues" else ():
            key, value = entry.child("key"), entry.child("value")
            if key and value and value.text.strip() not in ("1", "1.0"):
                yield f"spatial-model-editor's storage term of {key.text!r} is not supported"


def is_well_mixed(species: Element) -> bool:
    """Tell whether a species is marked as not spatial. VCell says so in an annotation."""
    marks = (
        element
        for element in species.descendants()
        for key in element.attributes
        if key.lower() == "wellmixed" and element.flag(key)
    )
    return species.flag("isSpatial") is False or any(marks)


def _is_set(entry: Element) -> bool:
    """Tell whether a species' entry in the settings holds anything but zeros."""
    leaves = (
        element for element in entry.descendants() if element.tag != "key" and not element.children
    )
    return any(element.text.strip() not in ("", "0", "0.0") for element in leaves)
