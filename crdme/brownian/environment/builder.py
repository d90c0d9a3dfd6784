"""Builds a model's environment: its solids and membranes, and the forces on its species.

A *solid* is a shape as compiled code tests it, and a *step* is one direction of a reaction. A
membrane's *outline* names the region that it is the surface `of`, and the one that it is confined
`within`. A *patch* is a whole plane, sphere or endless cylinder (a tube), or a triangle. A
membrane's *sheets* are the patches on which it may lie. A sheet's *window* is the part of it from
which points are drawn. A *layer* is a solid in which a species has a further energy, or another D
(-1 for no change). A *nudge* is the tiny distance, 1e-10 of the box, at which a surface's two sides
are told apart.

A FLUX step takes a volume molecule that arrives at a membrane, and an INFLUX step makes molecules
there from nothing. A species' *field* is the record of the forces, layers and reservoir that act on
it. A *bath* is a species held at a fixed concentration. A *reservoir* is the concentration at which
absorbing faces hold a species.

An outline's `of` is None for the domain's own wall, and its `within` is None for no limit.
`resolved.regions[name]` is a whole region, and `resolved.solid(name)` is its part in the domain, or
the domain itself for None. `resolved.source` is the model as the user gave it. A species has a
`transport_fields` entry if it has a potential, a drift or a D by region. `Formulas` gathers shapes
for compiled code, and its `add` returns a shape's number as a solid.
"""

from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import NDArray

from crdme.brownian.shapes import layout, membranes
from crdme.brownian.shapes.formulas import Formulas, SimpleShape, leaves
from crdme.brownian.shapes.layout import TRIANGLE, Axis, Environment
from crdme.errors import ModelError
from crdme.model.chemistry.steps import Step
from crdme.model.resolved import ResolvedModel
from crdme.model.schema.functions import UserFunction
from crdme.model.schema.potentials import Harmonic, Linear
from crdme.model.schema.reaction_types import ReactionType
from crdme.model.schema.species import Species
from lattice.compile.records import Records, dtype_of, records_of, zeros
from lattice.shapes.polyhedron import Polyhedron
from lattice.shapes.solids import Array
from ssa.random.streams import stream

_TABLE_NODES = 2**20  # for a user's function: 8 MB, and 100 to a side in three dimensions
# Tries for the points that stand for a membrane. One that fills 1e-4 of its windows gets some.
_SAMPLE_TRIES = 2**18
_MOST_SAMPLES = 2**15  # of those points that are kept
_SIDE_SAMPLES = 4000  # of those, at which it is asked what lives beside the membrane
_SIDE_NUDGES = 100  # how far beside it that is asked: clear of round-off, and below any feature


def used_membranes(resolved: ResolvedModel) -> list[str]:
    """Return the membranes on which a species lives, or at which a step happens."""
    used = {*resolved.membrane_by_species.values(), *(step.membrane for step in resolved.steps)}
    return [name for name in resolved.membranes if name in used]


def has_membranes_or_fields(resolved: ResolvedModel) -> bool:
    """Return whether a model has membranes, reservoirs, forces or diffusion by region."""
    return bool(resolved.transport_fields or resolved.reservoirs or used_membranes(resolved))


def referenced_regions(resolved: ResolvedModel) -> list[str]:
    """Return the regions that membranes, their steps, potentials and diffusion refer to."""
    names = {step.region for step in resolved.steps if step.membrane}
    names |= {name for used in used_membranes(resolved) for name in resolved.membranes[used]}
    for field in resolved.transport_fields.values():
        names |= {name for name, _ in field.region_energies + field.region_diffusion}
    return [name for name in resolved.regions if name in names]


class EnvironmentBuilder:
    """Holds the parts of an environment that no event changes.

    `membranes` names those in use, and `outlines` has their regions. `solids` numbers the whole
    regions, and the domain as None. `samples` has evenly spread points of each membrane, over
    (point, position or normal, axis). Positions are from the box's low corner, and have three axes
    in 2D too.
    """

    def __init__(
        self,
        resolved: ResolvedModel,
        spaces: dict[str | None, int],
        axes: Records[Axis],
        voxel_walls: bool,
    ) -> None:
        """Describe a model's shapes, with the parts of its domain numbered as in `spaces`.

        `spaces` is keyed by region, with None for the whole domain. `axes` describes the box.

        With `voxel_walls`, compiled code tests shapes on a mesh of voxels. The numbers in `spaces`
        then serve as the solids, and no shape gets a formula. Otherwise the spaces are added first,
        so that they keep their numbers as solids.
        """
        self.resolved = resolved
        self.outlines = {name: resolved.membranes[name] for name in used_membranes(resolved)}
        for step in resolved.steps:
            if step.membrane and (name := self.membrane_for(step)) not in self.outlines:
                self.outlines[name] = self.outlines[step.membrane]._replace(within=None)
        self.membranes = list(self.outlines)
        self.formulas, self.solids = Formulas(resolved), spaces
        self._refuse_inexact_membranes()
        if not voxel_walls:
            for region in spaces:
                self.formulas.add(resolved.solid(region))
            self.solids = {None: 0}
            for name in referenced_regions(resolved):
                self.solids[name] = self.formulas.add(resolved.regions[name])
        self._table_rows: dict[tuple[str, str], int] = {}  # by species and field
        self._beside: dict[tuple[str, str | None, bool], NDArray[np.bool_]] = {}
        arrays = self.formulas.arrays()
        self.environment = Environment(
            dim=resolved.dim,
            nudge=self.formulas.nudge,
            axes=axes,
            fields=zeros(layout.Field, 0),
            layers=zeros(layout.Layer, 0),
            tables=self._function_tables(),
            rules=zeros(layout.Rule, 0),
            uptakes=zeros(layout.Uptake, 0),
            probes=np.zeros((0, 0)),
            **arrays | self._membrane_arrays(arrays["patches"]),  # type: ignore[arg-type]
        )
        self.samples = {name: self._sample(name) for name in self.membranes}

    def membrane_for(self, step: Step) -> str:
        """Return the membrane on which a step's geometry is worked out.

        Species on different parts of one surface may meet across those parts' borders, so for
        their steps it is the whole surface, under a name that no model can have. A step with
        only one such part keeps its own membrane, and so does a FLUX or an INFLUX.
        """
        arrives = step.reaction_type in (ReactionType.FLUX, ReactionType.INFLUX)
        if arrives or len(self.resolved.membranes_of(step)) == 1:
            return str(step.membrane)
        return f"(all of {self.resolved.membranes[str(step.membrane)].of})"

    def _refuse_inexact_membranes(self) -> None:
        """Raise a ModelError for a membrane of an image or a level set, whose walls are rough.

        A shape's `leaves` are the basic shapes from which it is combined.
        """
        for name, (of, _) in self.outlines.items():
            shape = self.resolved.regions[of] if of else self.resolved.domain
            if not all(isinstance(leaf, SimpleShape | Polyhedron) for leaf in leaves(shape)):
                raise ModelError(
                    f"membranes.{name}: Brownian dynamics cannot simulate membranes of images or "
                    "level sets. Give the shape as a surface file, or as boxes, balls and "
                    "cylinders, or use the lattice"
                )

    def _membrane_arrays(self, patches: NDArray) -> dict[str, NDArray]:
        """Return the fields of an `Environment` that describe the membranes.

        A membrane's `sheets` is its range among all the sheets, and its `area` is that of their
        windows, which may exceed its own. `is_sheet` is over (membrane, patch).
        """
        resolved, all_sheets = self.resolved, [np.zeros(0, dtype_of(layout.Sheet))]
        records = np.zeros(len(self.membranes), dtype_of(layout.Membrane))
        is_sheet = np.zeros((len(self.membranes), len(patches)), bool)
        for name, record, row in zip(self.membranes, records, is_sheet):
            of, within = self.outlines[name]
            shape = resolved.regions[of] if of else resolved.domain
            sheets = self.formulas.sheets(shape, resolved.solid(within))
            record["solid"] = self.solids[of]
            record["within"] = self.solids[within] if within else -1
            record["sheets"] = sum(map(len, all_sheets)) + np.array([0, len(sheets)])
            record["area"] = sheets["cumulative_area"].max(initial=0)
            record["triangulated"] = (patches["kind"][sheets["patch"]] == TRIANGLE).any()
            row[sheets["patch"]] = True
            all_sheets.append(sheets)
        return {"membranes": records, "sheets": np.concatenate(all_sheets), "is_sheet": is_sheet}

    def _sample(self, name: str) -> Array:
        """Return even points of a membrane, with their normals. An empty one is refused."""
        number, out = self.membranes.index(name), np.empty((_MOST_SAMPLES, 2, 3))
        rng, count = stream(0, 0), 0
        if self.environment.membranes["area"][number] > 0:
            tries = _SAMPLE_TRIES
            while tries and (batch := min(tries, _MOST_SAMPLES - count)):
                count += membranes.sample(self.environment, number, rng, out[count:][:batch])
                tries -= batch
        if not count:
            raise ModelError(
                f"membranes.{name}: is empty: no part of that surface lies in the domain, and in "
                "the region that within names. Move or widen the regions"
            )
        return out[:count]

    def holds_beside(self, membrane: str, region: str | None, in_domain: bool) -> NDArray[np.bool_]:
        """Return which points just beside a membrane are in a region, over (side, sample).

        Side 0 is along the sample's normal, and side 1 against it. With `in_domain`, or with no
        region, the points must also be in the domain.
        """
        key, resolved = (membrane, region, in_domain), self.resolved
        if key not in self._beside:
            samples, nudge = self.samples[membrane][:_SIDE_SAMPLES], self.environment.nudge
            offsets = _SIDE_NUDGES * nudge * samples[:, 1]
            points = np.vstack([samples[:, 0] + offsets, samples[:, 0] - offsets])
            points = points[:, : resolved.dim]
            periodic = np.array(resolved.faces)[:, 0] == "periodic"
            points = np.where(periodic, points % (resolved.high - resolved.low), points)
            shape = resolved.regions[region] if region and not in_domain else resolved.solid(region)
            self._beside[key] = shape.depth(resolved.low + points, nudge).reshape(2, -1) >= 0
        return self._beside[key]

    def _function_tables(self) -> Array:
        """Return the potentials and drifts that are Python functions, on a grid over the box.

        The result is over (row, x, y, z). A potential takes one row, and a drift one for each axis.
        In 2D there are two equal layers along z, so that the same interpolation serves.
        """
        resolved, rows = self.resolved, list[Array]()
        size = resolved.high - resolved.low
        spacing = (size.prod() / _TABLE_NODES) ** (1 / resolved.dim)
        nodes = np.maximum(size / spacing, 8).astype(int) + 1

        def grid() -> Array:
            """Return the nodes, over (node, axis). They avoid any poles on the walls."""
            axes = map(np.linspace, resolved.low + 1e-6 * size, resolved.high - 1e-6 * size, nodes)
            return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, resolved.dim)

        for species in resolved.source.species:
            if species.name not in resolved.transport_fields:
                continue
            key = f"species.{species.name}"
            functions = filter(callable, species.potential or ())
            terms = cast(list[Callable[..., Array]], list(functions))
            if terms:
                self._table_rows[species.name, "potential_table"] = len(rows)
                rows.append(np.sum([UserFunction(t, f"{key}.potential")(grid()) for t in terms], 0))
            if callable(species.drift):
                self._table_rows[species.name, "drift_table"] = len(rows)
                rows += list(UserFunction(species.drift, f"{key}.drift", True)(grid()).T)
        tables = np.array(rows).reshape(len(rows), *nodes)
        return tables if resolved.dim == 3 else np.stack([tables, tables], axis=-1)

    def with_fields(self, resolved: ResolvedModel) -> Environment:
        """Return the environment with what acts on each species under one set of rates.

        `resolved` is the model with those rates. A field's `fastest` is its species' largest D. Its
        `levels` are the reservoir's concentration at each face, and its `reservoir` is the highest
        of them. `forced` says that a smooth potential or a drift acts. A membrane or a table that
        it lacks is -1.
        """
        fields = np.zeros(len(resolved.species), dtype_of(layout.Field))
        layers: list[tuple[int, float, float]] = []
        for species, field in zip(resolved.source.species, fields):
            name = species.name
            field["membrane"] = self.membranes.index(species.membrane) if species.membrane else -1
            field["fastest"] = 0 if name in resolved.baths else resolved.diffusion[name]
            if name in resolved.reservoirs:
                field["reservoir"] = resolved.reservoirs[name]
                field["levels"][: 2 * resolved.dim] = resolved.reservoir_levels[name].ravel()
            for key in "potential_table", "drift_table":
                field[key] = self._table_rows.get((name, key), -1)
            if transport := resolved.transport_fields.get(name):
                start = len(layers)
                layers += [(self.solids[region], u, -1) for region, u in transport.region_energies]
                layers += [(self.solids[region], 0, d) for region, d in transport.region_diffusion]
                field["layers"] = start, len(layers)
                regional = [diffusion for _, diffusion in transport.region_diffusion]
                field["fastest"] = max([transport.default_diffusion, *regional])
                field["forced"] = bool(transport.smooth_potential or transport.drift)
                self._describe_forces(species, field)
        return self.environment._replace(
            fields=fields,  # type: ignore[arg-type]
            layers=records_of(layout.Layer, layers),
        )

    def _describe_forces(self, species: Species, field: np.void) -> None:
        """Fill in a species' uniform drift, and its harmonic and linear potentials.

        Their sum is stored as ½ stiffness |r|² + gradient · r + offset, with r from the box's
        centre.
        """
        dim, centre = self.resolved.dim, (self.resolved.low + self.resolved.high) / 2
        if species.drift and not callable(species.drift):
            field["drift"][:dim] = species.drift
        for term in species.potential or ():
            if isinstance(term, Harmonic):
                field["stiffness"] += term.stiffness
                field["gradient"][:dim] += term.stiffness * (centre - term.center)
            elif isinstance(term, Linear):
                field["gradient"][:dim] += term.gradient
            if isinstance(term, Harmonic | Linear):
                field["offset"] += term.at(centre[None])[0]
