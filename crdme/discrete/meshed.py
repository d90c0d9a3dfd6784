"""What the builders of hops, shares and starts read of the discretization that calls them."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, Protocol, TypeVar

from crdme.model.scheme import Scheme
from lattice.mesh.grid import Grid
from lattice.mesh.mesh import Mesh
from lattice.rates.walks import Walk
from lattice.shapes.solids import Array

T = TypeVar("T")


class Meshed(Protocol):
    scheme: Scheme
    grid: Grid
    mesh: Mesh
    spaces: dict[str | None, int]
    rates: str

    @property
    def membranes(self) -> Mapping[str, Any]: ...

    def space(self, species: str) -> int: ...

    def walk(self, species: str) -> Walk: ...

    def face_factors(self, species: str) -> list[Array]: ...

    def keep(self, key: Hashable, make: Callable[[], T]) -> T: ...
