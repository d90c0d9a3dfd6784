"""A model on a mesh."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError, refusals, shown
from crdme.meshing import mesh_of
from crdme.model.model import Model, scheme_of
from crdme.model.scheme import Scheme, Start
from crdme.model.steps import Step
from crdme.settings import spacing
from lattice.contact import exclusion
from lattice.events import Events, Quadrature, joined
from lattice.rule import Rule, Spot, Walls
from lattice.shapes import Array
from ssa.layout import SEED
from ssa.network import Channel, Network
from ssa.tables import triple

MAX_MAP = 200_000_000  # voxels in an array over the whole mesh
_QUERY_POINTS = 2**16

Index = tuple[int, ...]


def discretize(model: Model, h: Any = None) -> "System":
    """Put a model on a mesh of voxels no wider than `h`, a length or one per axis."""
    scheme = scheme_of(model)
    return System(scheme, spacing(scheme, h))


class System:
    """The jump process of one model on one mesh; made by `discretize`.

    A voxel is a tuple of indices from the low corner. All values are in the model's units.
    """

    def __init__(self, scheme: Scheme, h: Array, refine: bool = False) -> None:
        """With `refine`, an array of initial counts may be coarser than the mesh."""
        self._scheme, self._grid = scheme, scheme.grid(h)
        self._mesh, self._spaces = mesh_of(scheme, self._grid)
        self._quadratures: dict[int, Quadrature] = {}
        index = {name: number for number, name in enumerate(scheme.species)}
        for radius in scheme.exclusions.values():
            short = np.array(self.shape) < 2 * self._grid.span(radius) + 3
            if (short & self._grid.periodic).any():
                raise ModelError(
                    "a contact kernel needs each periodic side to hold twice its radius and three "
                    "more voxels. Use a smaller h or a larger box"
                )
        starts = sorted(scheme.starts, key=lambda start: start.at is None and start.counts is None)
        self._network = Network(
            mesh=self._mesh,
            diffusion=list(scheme.diffusion.values()),
            spaces=[self._space(name) for name in scheme.species],
            channels=[self._channel(step, index) for step in scheme.steps],
            seeds=np.concatenate(
                [np.zeros(0, SEED), *(self._seeds(s, index[s.species], refine) for s in starts)]
            ),
            exclusions={(index[a], index[b]): r for (a, b), r in scheme.exclusions.items()},
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of voxels along each axis."""
        return self._grid.shape

    @property
    def h(self) -> tuple[float, ...]:
        """The width of a voxel along each axis."""
        return tuple(self._grid.h.tolist())

    @property
    def volume(self) -> float:
        """Of the meshed domain."""
        return self._mesh.volume()

    @property
    def pieces(self) -> list[float]:
        """The volumes of the domain's disconnected pieces, largest first."""
        return self._mesh.pieces()

    def voxel_volumes(self, species: str | None = None) -> Array:
        """The volume of every voxel that lies in the domain, or that a species can reach."""
        if species is not None and species not in self._scheme.species:
            raise ModelError(f"unknown species {shown(species)}")
        self._check_map()
        return (
            self._mesh.fractions(self._space(species) if species else 0) * self._grid.voxel_volume
        )

    def binding_rate(self, i: Index, j: Index, k: Index | None = None, reaction: int = 0) -> float:
        """The rate at which a first reactant in voxel i and a second in voxel j react at voxel k,
        or anywhere if k is None."""
        number, step = self._step(reaction, binding=True)
        i, j = self._voxel(i, "i"), self._voxel(j, "j")
        sites = self._between(i, j, step) if k is None else self._flat(self._voxel(k, "k"))
        weight = self._total(number, sites, i, j)
        if step.orderings == 2:
            weight = (weight + self._total(number, sites, j, i)) / 2
        if not weight:
            return 0.0
        volumes = [self._held(name, voxel) for name, voxel in zip(step.reactants, (i, j))]
        free = self._free(step, np.subtract(i, j)[:, None])[0]
        return step.rate * weight / math.prod(volumes) / free if free else 0.0

    def unbinding_rate(
        self, k: Index, i: Index | None = None, j: Index | None = None, reaction: int = 0
    ) -> float:
        """The rate at which a molecule in voxel k parts into a first product in voxel i and a
        second in voxel j, summed over those that are None."""
        number, step = self._step(reaction, binding=False)
        if number < 0:
            return 0.0
        k = self._voxel(k, "k")
        ends = [
            None if end is None else self._voxel(end, name) for end, name in ((i, "i"), (j, "j"))
        ]
        assert step.kernel is not None
        weight = self._total(number, self._flat(k), *ends) / step.kernel.mass
        if not weight:
            return 0.0
        return step.rate * weight / (self._held(step.reactants[0], k) if step.before else 1.0)

    def __repr__(self) -> str:
        widths = " x ".join(f"{width:.4g}" for width in self.h)
        return f"<System of {' x '.join(map(str, self.shape))} voxels, each {widths}>"

    def _space(self, species: str) -> int:
        return self._spaces[self._scheme.homes[species]]

    def _channel(self, step: Step, index: dict[str, int]) -> Channel:
        (consumed, new), binds = step.changes, len(step.before) == 2
        holders = [
            tuple(dict.fromkeys(self._space(n) for n, at in step.before + step.after if at == spot))
            for spot in Spot
        ]
        rule = Rule(
            kernel=step.kernel,
            placement=step.placement,
            walls=Walls.REJECT if step.walls == Walls.REFLECT and binds else step.walls,
            spaces=tuple(holders),
            region=self._spaces[step.region] if step.region else -1,
            sight=step.line_of_sight and step.kernel is not None and not self._mesh.convex,
            contact=step.contact,
        )
        products = tuple((index[name], spot) for name, spot in new)
        return Channel(tuple(index[n] for n in step.reactants), consumed, products, step.rate, rule)

    def _seeds(self, start: Start, species: int, refine: bool) -> NDArray:
        mesh, grid, key = self._mesh, self._grid, f"species.{start.species}.initial"
        home, region = self._space(start.species), self._spaces[start.region]
        counts, piece = np.array([start.count]), -1
        if start.at is not None:
            if (found := mesh.nearest_cell(home, grid.scaled(start.at))) is None:
                raise ModelError(f"{key}.at: the mesh does not reach this point. Use a smaller h")
            low, piece = np.array([np.unravel_index(found[0], grid.shape)]), found[1]
            high = low + 1
        elif start.counts is not None:
            factor, rest = np.divmod(grid.shape, start.counts.shape)
            if rest.any() or (not refine and factor.max() > 1):
                raise ModelError(
                    f"{key}: the array has the shape {start.counts.shape}, but at this h the "
                    f"mesh has {grid.shape} voxels"
                )
            low, counts = np.argwhere(start.counts) * factor, start.counts[start.counts > 0]
            high = low + factor
            for space in {home, region} if mesh.cut else ():
                blocks = np.ravel(list(zip(start.counts.shape, factor)))
                room = mesh.fractions(space).reshape(blocks).sum(tuple(range(1, len(blocks), 2)))
                for voxel in np.argwhere((start.counts > 0) & (room == 0)).tolist():
                    raise ModelError(f"{key}: the voxel {tuple(voxel)} is closed to this species")
        else:
            lows, highs = zip(mesh.extent(home), mesh.extent(region))
            low, high = np.max(lows, axis=0)[None], np.min(highs, axis=0)[None]
            if home != region and not (mesh.fractions(home) * mesh.fractions(region)).any():
                raise ModelError(f"{key}.region: lies outside the species' own region")
        seeds = np.zeros(len(counts), SEED)
        seeds["species"], seeds["count"], seeds["space"] = species, counts, region
        seeds["piece"], seeds["high"] = piece, triple([1] * grid.dim, 1)
        seeds["low"][:, : grid.dim], seeds["high"][:, : grid.dim] = low, high
        return seeds

    def _check_map(self) -> None:
        if self._grid.voxels > MAX_MAP:
            raise ModelError(
                f"an array over {self._grid.voxels:,} voxels is past the limit of {MAX_MAP:,}. "
                "Use a larger h"
            )

    def _quadrature(self, step: int) -> Quadrature:
        if step not in self._quadratures:
            network = self._network
            self._quadratures[step] = Quadrature(
                self._mesh, network.hops, network.channels[step].rule
            )
        return self._quadratures[step]

    def _events(self, step: int, sites: NDArray, points: int, *ends: Index | None) -> Events:
        with refusals():
            return joined(list(self._quadrature(step).events(sites, points, *ends)))

    def _total(self, step: int, sites: NDArray, *ends: Index | None) -> float:
        return float(self._events(step, sites, _QUERY_POINTS, *ends).weights.sum())

    def _free(self, step: Step, offsets: NDArray) -> Array:
        """φ for a contact step's pair at voxel offsets (axis, ...); 1 for any other step."""
        if not step.contact or step.kernel is None:
            return np.ones(offsets.shape[1:])
        table = exclusion(step.kernel.radius, self.h).free
        return table[self._grid.distances(offsets, table.shape)]

    def _step(self, reaction: int, binding: bool) -> tuple[int, Step]:
        """A reaction's binding or unbinding step; -1 for the unbinding of an irreversible one."""
        steps, own = self._scheme.steps, self._scheme.directions(reaction)
        for number in own:
            if steps[number].kernel and (len(steps[number].before) == 2) == binding:
                return number, steps[number]
        if not binding and len(own) == 1 and steps[own[0]].kernel:
            return -1, steps[own[0]]
        action = "bind two molecules" if binding else "part one molecule into two by a kernel"
        raise ModelError(f"reaction {reaction} does not {action}")

    def _voxel(self, voxel: Any, name: str) -> Index:
        index = np.asarray(voxel)
        shaped = index.shape == (len(self.shape),) and index.dtype.kind in "iu"
        if not shaped or (index < 0).any() or (index >= self.shape).any():
            raise ModelError(f"{name}: {shown(voxel)} is not a voxel of a {self.shape} mesh")
        return tuple(index.tolist())

    def _flat(self, voxel: Index) -> NDArray[np.int64]:
        return np.array([np.ravel_multi_index(voxel, self.shape)])

    def _held(self, species: str, voxel: Index) -> float:
        space = self._space(species)
        return float(self._mesh.volumes(space, self._mesh.cells_in(space, self._flat(voxel))).sum())

    def _between(self, i: Index, j: Index, step: Step) -> NDArray[np.int64]:
        """The voxels where the site of a pair can be."""
        assert step.kernel is not None
        gammas = {g for _, g in step.placement.lines}
        gammas |= {1 - g for g in gammas} if step.orderings == 2 else set()
        spans, found = self._grid.span(step.kernel.reach), [np.zeros(0, np.int64)]
        for gamma in gammas:
            axes = []
            for a, b, side, periodic, span in zip(i, j, self.shape, self._grid.periodic, spans):
                images = [b + n * side for n in (-1, 0, 1) if periodic or n == 0]
                sites = [
                    a + (1 - gamma) * (image - a) for image in images if abs(image - a) <= span
                ]
                layers = {f(site) % side for site in sites for f in (math.floor, math.ceil)}
                axes.append(np.array(list(layers), np.int64))
            found.append(np.ravel_multi_index(np.ix_(*axes), self.shape).ravel())
        return np.unique(np.concatenate(found))
