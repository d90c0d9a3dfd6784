"""What a sampler is given: numbered species and one-way channels on a mesh."""

from dataclasses import dataclass, field
from functools import cached_property

from numpy.typing import NDArray

from lattice.hops import Hops, hops_of
from lattice.mesh import Mesh
from lattice.rule import Rule, Spot


@dataclass(frozen=True)
class Channel:
    """Two reactants sit at x and y, and one sits at the site. `rate` scales the kernel for two,
    is per molecule for one, and is per unit volume for none."""

    reactants: tuple[int, ...]
    consumed: tuple[bool, ...]  # a reactant that is not consumed stays where it is
    products: tuple[tuple[int, Spot], ...]  # the new molecules
    rate: float
    rule: Rule


@dataclass
class Network:
    mesh: Mesh
    diffusion: list[float]  # per species
    spaces: list[int]  # per species
    channels: list[Channel]
    seeds: NDArray  # of dtype SEED
    exclusions: dict[tuple[int, int], float] = field(default_factory=dict)  # pair: radius

    @cached_property
    def hops(self) -> Hops:
        return hops_of(self.mesh)
