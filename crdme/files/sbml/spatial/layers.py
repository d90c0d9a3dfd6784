"""This module combines shapes, with None for the empty one, and stacks them in layers.

A domain type is SBML's name for one kind of volume or membrane in the geometry.
"""

from collections.abc import Iterable
from typing import NamedTuple

from lattice.shapes import solids
from lattice.shapes.solids import Shape


class Layer(NamedTuple):
    """A domain type fills this shape, except where a layer before it in the list does."""

    domain_type: str
    shape: Shape | None


def union(parts: Iterable[Shape | None]) -> Shape | None:
    """Return the union of some shapes."""
    kept = tuple(part for part in parts if part is not None)
    return solids.Union(kept) if len(kept) > 1 else next(iter(kept), None)


def intersection(parts: Iterable[Shape | None]) -> Shape | None:
    """Return the intersection of some shapes, in which all boxes are merged into one.

    It is None if there are no shapes, if one is None, or if the boxes have no volume in common. A
    result that is not None may still be empty.
    """
    given = list(parts)
    kept = tuple(part for part in given if part is not None)
    if len(kept) < len(given) or not kept:
        return None
    if boxes := [part for part in kept if isinstance(part, solids.Box)]:
        low, high = solids.Intersection(tuple(boxes)).bounds()
        if (high <= low).any():
            return None
        kept = (solids.Box(low, high), *(part for part in kept if part not in boxes))
    return solids.Intersection(kept) if len(kept) > 1 else kept[0]


def difference(whole: Shape | None, cuts: Iterable[Shape | None]) -> Shape | None:
    """Return a shape less some others, ignoring those whose bounding boxes miss its own."""
    if whole is None:
        return None
    low, high = whole.bounds()
    kept = [
        cut
        for cut in cuts
        if cut is not None and (cut.bounds()[0] < high).all() and (cut.bounds()[1] > low).all()
    ]
    return solids.Difference((whole, *kept)) if kept else whole


def visible(layers: list[Layer]) -> dict[str, Shape | None]:
    """Return the shape that each domain type fills, once earlier layers are cut out of later ones.

    Consecutive layers of one type are joined first, so that they are cut only once.
    """
    runs: list[tuple[str, list[Shape | None]]] = []
    for domain_type, shape in layers:
        if not runs or runs[-1][0] != domain_type:
            runs.append((domain_type, []))
        runs[-1][1].append(shape)
    joined = [Layer(domain_type, union(shapes)) for domain_type, shapes in runs]
    pieces: dict[str, list[Shape | None]] = {}
    for n, (domain_type, shape) in enumerate(joined):
        above = (other.shape for other in joined[:n] if other.domain_type != domain_type)
        pieces.setdefault(domain_type, []).append(difference(shape, above))
    return {domain_type: union(parts) for domain_type, parts in pieces.items()}
