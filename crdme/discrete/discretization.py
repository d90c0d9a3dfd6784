"""A model on a mesh, as the samplers and the analyses read it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from crdme.discrete.seeds import seeds_of
from crdme.errors import ModelError, refusals
from crdme.model.meshing import mesh_of
from crdme.model.model import Model, scheme_of
from crdme.model.scheme import Scheme
from crdme.model.settings import spacing
from crdme.model.steps import Step
from lattice.rates.contact import exclusion
from lattice.rates.events import Events, Quadrature, joined
from lattice.rates.rule import Rule, Spot, Walls
from lattice.shapes.solids import Array
from ssa.network import Channel, Network
from ssa.state.layout import SEED

MAX_MAP = 200_000_000  # voxels in an array over the whole mesh

Index = tuple[int, ...]


def discretization(model: Model, h: Any) -> "Discretization":
    scheme = scheme_of(model)
    return Discretization(scheme, spacing(scheme, h))


class Discretization:
    """`network` is what a sampler runs; its channels are the scheme's steps, in order."""

    def __init__(self, scheme: Scheme, h: Array, refine: bool = False) -> None:
        """With `refine`, an array of initial counts may be coarser than the mesh."""
        self.scheme, self.grid = scheme, scheme.grid(h)
        self.initial = scheme.initial
        self.mesh, self.spaces = mesh_of(scheme, self.grid)
        self.h = tuple(self.grid.h.tolist())
        self._quadratures: dict[int, Quadrature] = {}
        index = {name: number for number, name in enumerate(scheme.species)}
        for radius in scheme.exclusions.values():
            short = np.array(self.grid.shape) < 2 * self.grid.span(radius) + 3
            if (short & self.grid.periodic).any():
                raise ModelError(
                    "a contact kernel needs each periodic side to hold twice its radius and three "
                    "more voxels. Use a smaller h or a larger box"
                )
        starts = sorted(scheme.starts, key=lambda start: start.at is None and start.counts is None)
        seeds = [
            seeds_of(
                s, index[s.species], self.mesh, self.space(s.species), self.spaces[s.region], refine
            )
            for s in starts
        ]
        self.network = Network(
            mesh=self.mesh,
            diffusion=list(scheme.diffusion.values()),
            spaces=[self.space(name) for name in scheme.species],
            channels=[self._channel(step, index) for step in scheme.steps],
            seeds=np.concatenate([np.zeros(0, SEED), *seeds]),
            exclusions={(index[a], index[b]): r for (a, b), r in scheme.exclusions.items()},
        )

    def voxel_volumes(self, space: int) -> Array:
        if self.grid.voxels > MAX_MAP:
            raise ModelError(
                f"an array over {self.grid.voxels:,} voxels is past the limit of {MAX_MAP:,}. "
                "Use a larger h"
            )
        return self.mesh.fractions(space) * self.grid.voxel_volume

    def space(self, species: str) -> int:
        return self.spaces[self.scheme.homes[species]]

    def _channel(self, step: Step, index: dict[str, int]) -> Channel:
        (consumed, new), binds = step.changes, len(step.before) == 2
        holders = [
            tuple(dict.fromkeys(self.space(n) for n, at in step.before + step.after if at == spot))
            for spot in Spot
        ]
        rule = Rule(
            kernel=step.kernel,
            placement=step.placement,
            walls=Walls.REJECT if step.walls == Walls.REFLECT and binds else step.walls,
            spaces=tuple(holders),
            region=self.spaces[step.region] if step.region else -1,
            sight=step.line_of_sight and step.kernel is not None and not self.mesh.convex,
            contact=step.contact,
        )
        products = tuple((index[name], spot) for name, spot in new)
        return Channel(tuple(index[n] for n in step.reactants), consumed, products, step.rate, rule)

    def quadrature(self, step: int) -> Quadrature:
        if step not in self._quadratures:
            network = self.network
            self._quadratures[step] = Quadrature(
                self.mesh, network.hops, network.channels[step].rule
            )
        return self._quadratures[step]

    def events(self, step: int, sites: NDArray, points: int, *ends: Index | None) -> Events:
        with refusals():
            return joined(list(self.quadrature(step).events(sites, points, *ends)))

    def free(self, step: Step, offsets: NDArray) -> Array:
        """φ for a contact step's pair at voxel offsets (axis, ...); 1 for any other step."""
        if not step.contact or step.kernel is None:
            return np.ones(offsets.shape[1:])
        table = exclusion(step.kernel.radius, self.h).free
        return table[self.grid.distances(offsets, table.shape)]

    def step(self, reaction: int, binding: bool) -> tuple[int, Step]:
        """A reaction's binding or unbinding step; -1 for the unbinding of an irreversible one."""
        steps, own = self.scheme.steps, self.scheme.directions(reaction)
        for number in own:
            if steps[number].kernel and (len(steps[number].before) == 2) == binding:
                return number, steps[number]
        if not binding and len(own) == 1 and steps[own[0]].kernel:
            return -1, steps[own[0]]
        action = "bind two molecules" if binding else "part one molecule into two by a kernel"
        raise ModelError(f"reaction {reaction} does not {action}")

    def flat(self, voxel: Index) -> NDArray[np.int64]:
        return np.array([np.ravel_multi_index(voxel, self.grid.shape)])
