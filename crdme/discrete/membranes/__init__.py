"""A model's membranes on a mesh, and the events of the steps at them."""

from crdme.errors import ModelError
from crdme.model.scheme import Scheme
from lattice.mesh.membranes.cells import Membrane, membrane_of
from lattice.mesh.membranes.surface import Outline
from lattice.mesh.mesh import Mesh


def cells_of(scheme: Scheme, mesh: Mesh) -> dict[str, Membrane]:
    found, made = {}, dict[object, Membrane | None]()
    for name, own in scheme.membranes.items():
        region = scheme.regions[own.of] if own.of else None
        limits = [scheme.regions[own.within]] if own.within not in (None, own.of) else []
        outline = Outline.on(scheme.domain, region, limits, mesh.grid)
        cells = made[own] = made.get(own) or membrane_of(outline, mesh.grid, scheme.well_mixed)
        if cells is None:
            what = f"the surface of {own.of!r}" if own.of else "the domain's reflecting walls"
            where = f"in {own.within!r}" if limits else "in the domain"
            mend = "Move or widen that region, or drop within" if limits else "Move the region"
            raise ModelError(f"membranes.{name}: is empty: no part of {what} lies {where}. {mend}")
        found[name] = cells
    return found
