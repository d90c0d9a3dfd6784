"""A model in plain numbers: all that the lattice, Brownian dynamics and the solvers read."""

import hashlib
import json
import math
import numbers
import warnings
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from crdme.errors import ModelError, refusals, shown
from crdme.model import domains
from crdme.model.contents import Contents
from crdme.model.messages import together
from crdme.model.scope import Scope
from crdme.model.steps import Step, steps_of
from lattice.errors import MAX_MOLECULES
from lattice.mesh.grid import Grid
from lattice.rates.rule import Walls
from lattice.shapes import solids


@dataclass(frozen=True, eq=False)
class Start:
    species: str
    count: int
    region: str | None = None
    at: solids.Array | None = None
    counts: NDArray | None = None


@dataclass(eq=False)
class Scheme:
    source: Contents  # with its quantities resolved
    scope: Scope
    steps: list[Step] = field(default_factory=list)
    starts: list[Start] = field(default_factory=list)
    exclusions: dict[tuple[str, str], float] = field(default_factory=dict)  # sorted pair: radius

    def __post_init__(self) -> None:
        source = self.source
        self.species = [species.name for species in source.species]
        self.diffusion = {species.name: species.diffusion for species in source.species}
        self.homes = {species.name: species.region for species in source.species}
        self.domain = domains.solid(source.domain)
        self.regions = {name: domains.solid(shape) for name, shape in source.regions.items()}
        self.box = domains.frame(source.domain)
        self.low, self.high = (domains.solid(self.box) if self.box else self.domain).bounds()
        self.dim = len(self.low)
        self.faces = self.box.faces if self.box else (("reflect", "reflect"),) * self.dim
        self.is_box = self.box is source.domain
        self._volumes: dict[frozenset[str], float] = {}
        with refusals():
            found = [*self._check_faces(), *self._read_reactions()]
            if (self.high > self.low).all():
                found += self._read_starts()
            else:
                found.append("domain: is empty")
        if found:
            raise ModelError(together(found))

    @property
    def used_regions(self) -> list[str]:
        used = {*self.homes.values(), *(item.region for item in [*self.steps, *self.starts])}  # type: ignore[attr-defined]
        return [name for name in self.regions if name in used]

    @property
    def absorbing(self) -> bool:
        return any("absorb" in pair for pair in self.faces)

    @cached_property
    def initial(self) -> NDArray[np.int64]:
        counts = {start.species: start.count for start in self.starts}
        return np.array([counts.get(name, 0) for name in self.species])

    @cached_property
    def stoichiometry(self) -> NDArray[np.int64]:
        """Over (step, species)."""
        index = {name: n for n, name in enumerate(self.species)}
        change = np.zeros((len(self.steps), len(self.species)), np.int64)
        for row, step in zip(change, self.steps):
            np.add.at(row, [index[name] for name in step.products], 1)
            np.add.at(row, [index[name] for name in step.reactants], -1)
        return change

    def directions(self, reaction: int) -> list[int]:
        """The indices of a reaction's steps. Where it binds or unbinds, binding comes first."""
        count = len(self.source.reactions)
        if not isinstance(reaction, numbers.Integral) or not 0 <= reaction < count:
            raise ModelError(f"reaction: must be an index below {count}, not {shown(reaction)}")
        ends = (bisect(self.steps, reaction + end, key=lambda s: s.reaction) for end in (-1, 0))
        return sorted(range(*ends), key=lambda n: len(self.steps[n].before) != 2)

    def kd(self, reaction: int) -> float:
        """The backward well-mixed constant over the forward one; NaN if there is no way back."""
        forward, *back = (self.steps[n].constant for n in self.directions(reaction))
        return math.nan if not back else back[0] / forward if forward else math.inf

    def grid(self, h: Any) -> Grid:
        with refusals():
            return Grid.cover(self.low, self.high, h, self.faces)

    def solid(self, *regions: str | None) -> solids.Shape:
        """The part of the domain that lies in all these regions."""
        parts = [self.regions[name] for name in dict.fromkeys(regions) if name]
        return solids.Intersection((self.domain, *parts)) if parts else self.domain

    def volume(self, *regions: str | None) -> float:
        """Of `solid`, whatever the mesh."""
        key = frozenset(filter(None, regions))
        if key not in self._volumes:
            with refusals():
                self._volumes[key] = solids.measure(self.solid(*sorted(key)))
        return self._volumes[key]

    @cached_property
    def description(self) -> str:
        """The model as JSON, in its own units. Geometry files appear by name and checksum."""
        data = self.source.model_dump(mode="json", exclude={"run"}, exclude_none=True)
        if self.scope.style != "bare":
            data["units"] = {"length": self.scope.length, "time": self.scope.time}
        tables = [data["domain"], *data["regions"].values()]
        for table in tables:
            tables += table.get("of", [])
            if "file" in table:
                table["sha256"] = self._checksums[table["file"]]
                table["file"] = Path(table["file"]).name
        return json.dumps(data, ensure_ascii=False)

    def _check_faces(self) -> Iterator[str]:
        self._checksums: dict[str, str] = {}
        named = {"domain": self.source.domain}
        for key, shape in (
            named | {f"regions.{n}": s for n, s in self.source.regions.items()}
        ).items():
            if domains.dimension(shape) != self.dim:
                yield f"{key}: is not {self.dim}D like the domain"
            for leaf in domains.leaves(shape):
                if file := getattr(leaf, "file", None):
                    with open(file, "rb") as stream:
                        self._checksums[file] = hashlib.file_digest(stream, "sha256").hexdigest()
                if leaf is not self.box and {*sum(getattr(leaf, "faces", ()), ())} - {"reflect"}:
                    yield (
                        f"{key}: boundary applies only to a box that is the domain, or the first "
                        "part of its difference or intersection"
                    )

    def _read_reactions(self) -> Iterator[str]:
        for number, reaction in enumerate(self.source.reactions):
            try:
                steps = steps_of(reaction, number, self.diffusion, self.dim)
                self.steps += steps
                for step in steps:
                    self._check_step(step)
            except ModelError as error:
                yield f"reactions[{number}] ({reaction.name or reaction.equation}): {error}"
        for step in self.steps:
            names = step.products
            for one, other in self.exclusions if step.kernel is None else ():
                if other in names and names.count(one) > (one == other):
                    yield (
                        f"reactions[{step.reaction}]: {one} and {other} exclude each other, but "
                        "would appear at one point. Give this reaction the contact kernel too"
                    )

    def _check_step(self, step: Step) -> None:
        if step.kernel is None:
            return
        for side, (face, _) in zip(self.high - self.low, self.faces):
            if face == "periodic" and side < 2 * step.kernel.reach * (1 - 1e-12):
                raise ModelError(
                    f"a periodic side of {side:g} is shorter than twice the kernel's reach, "
                    f"{step.kernel.reach:g}, so a pair would meet through two images at once. "
                    "Use a larger box or a smaller radius"
                )
        if step.walls == Walls.REFLECT and not self.is_box:
            raise ModelError('walls = "reflect" needs a domain that is a box; use "reject"')
        if step.contact:
            first, second = sorted((step.reactants if len(step.before) == 2 else step.products)[:2])
            if (
                self.exclusions.setdefault((first, second), step.kernel.radius)
                != step.kernel.radius
            ):
                raise ModelError(f"{first} and {second} have contact kernels of different radii")

    def _read_starts(self) -> Iterator[str]:
        for species in self.source.species:
            if (initial := species.initial) is None:
                continue
            count, at = initial.count, None
            if initial.counts is not None:
                count = initial.counts.sum()
            elif initial.concentration is not None:
                count = initial.concentration * self.volume(species.region, initial.region) + 0.5
                if initial.concentration and count < 1:
                    message = f"is {count - 0.5:.2g} molecules in this volume, which rounds to none"
                    warnings.warn(f"species.{species.name}.initial: {message}", stacklevel=2)
            elif initial.at is not None:
                at, size = np.array(initial.at), (self.high - self.low).max()
                if self.solid(species.region).depth(at[None], size / 100)[0] < -1e-9 * size:
                    place = f"the region {species.region!r}" if species.region else "the domain"
                    yield f"species.{species.name}.initial.at: {at.tolist()} is outside {place}"
            if count := int(count or 0):
                self.starts.append(Start(species.name, count, initial.region, at, initial.counts))
        if (total := sum(start.count for start in self.starts)) > MAX_MOLECULES:
            yield f"species: {total:.3g} molecules at the start; the limit is {MAX_MOLECULES:,}"
        if any(step.walls == Walls.UNIFORM for step in self.steps) and (
            not self.is_box or self.used_regions or self.absorbing
        ):
            yield 'reactions: walls = "uniform" needs a box with no regions and no absorbing face'
