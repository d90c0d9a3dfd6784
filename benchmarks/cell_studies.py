"""Sets up each cell model in crdme, in its Brownian dynamics and in Smoldyn, and measures it.

A *setting* is an h in µm for the lattice, and a dt in seconds for the other two.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

import crdme
from benchmarks import workloads
from benchmarks.observables import (
    CAP_SIDE,
    RECOVERY,
    Estimate,
    cap_width,
    mean_of,
    oscillation,
    polarity,
    rebinding,
)
from benchmarks.peers import smoldyn_cells as peer
from crdme.model.model import resolved_of
from lattice.shapes.solids import Shape

Measured = dict[str, Estimate]  # by observable


class Study(ABC):
    """Describes one model's comparison. Each ladder of settings goes from coarse to fine."""

    name: str
    tolerance = 0.05
    widths: Sequence[float]  # the last is the reference, unless Brownian dynamics is
    steps: Sequence[float]  # Smoldyn's
    referee_step: float | None = None  # Brownian dynamics'
    referee_is_reference = False
    example_h: float | None = None
    job: tuple[int, float]  # what is timed: so many runs, of so many seconds
    timed_span: float  # the seconds of one run that are really timed
    seconds_per_unit = 1.0  # of the model's time

    @abstractmethod
    def model(self) -> crdme.Model:
        """Return the model that is timed."""

    @abstractmethod
    def lines(self, dt: float, seed: int) -> list[str]:
        """Return the same for Smoldyn."""

    @abstractmethod
    def lattice(self, h: float) -> Measured:
        """Measure the observables on the lattice."""

    @abstractmethod
    def smoldyn(self, dt: float) -> Measured:
        """Measure them in Smoldyn."""

    def brownian(self, dt: float) -> Measured:
        """Measure them by Brownian dynamics, if the study has a `referee_step`."""
        raise NotImplementedError

    def simulate(self, model: crdme.Model, h: float, **more: Any) -> xr.Dataset:
        """Sample on one core. Coarse meshes are tried on purpose, so they give no warning."""
        with warnings.catch_warnings(action="ignore"):
            return crdme.simulate(model, h=h, seed=1, workers=1, **{"runs": 1} | more)

    def referee(self, model: crdme.Model, dt: float, **more: Any) -> xr.Dataset:
        """Sample by Brownian dynamics on one core."""
        step = dt / self.seconds_per_unit
        return crdme.bd.simulate(model, dt=step, seed=1, workers=1, **{"runs": 1} | more)


def with_radius(tables: dict[str, Any], radius: float) -> crdme.Model:
    """Return a model with the same measured constants, and this radius for every pair.

    At the examples' own radii, of 5 to 12 nm, Brownian steps would have to be too short to afford.
    """
    for reaction in tables["reactions"]:
        if "k_on" in reaction:
            reaction["kernel"] = {"type": "doi", "radius": radius, "k_on": reaction.pop("k_on")}
    return workloads.from_tables(tables)


def _histograms(result: xr.Dataset, species: list[str], axis: int, edges: NDArray) -> NDArray:
    """Return these species' recorded positions along an axis as counts over (run, time, slice)."""
    numbers = [result["species"].values.tolist().index(name) for name in species]
    wanted = np.isin(result["molecule_species"].values, numbers)
    places = np.where(wanted, result["positions"].values[..., axis], -np.inf)
    return np.apply_along_axis(lambda frame: np.histogram(frame, edges)[0], -1, places)


class Min(Study):
    """Judges Min's oscillation by its period, the mean of bound MinD, and how far that swings."""

    name, length = "Min", 4.5
    widths, steps = (0.5, 0.25, 0.17, 0.1), (0.01, 0.005, 0.002, 0.001)
    referee_step, example_h, job, timed_span = 1e-3, 0.1, (1, 500), 15

    def model(self) -> crdme.Model:
        """Return the example."""
        return crdme.load(workloads.EXAMPLES / "min.toml")

    def lines(self, dt: float, seed: int) -> list[str]:
        """Return the example for Smoldyn."""
        return peer.min_model(dt)

    def lattice(self, h: float) -> Measured:
        """Measure one run of 800 s."""
        times = np.arange(801.0)
        result = self.simulate(self.model(), h, times=times, record=True)
        along = result["voxel_counts"].sel(species="D_bound").sum(["run", "y", "z"])
        return oscillation(times, along.values, self.length)

    def smoldyn(self, dt: float) -> Measured:
        """Measure one run of 500 s, or 400 s at the finest step."""
        command = f"molcountspace D(all) 0 0 {self.length} 45 -1 1 -1 1 0"
        (rows,), _ = peer.run(self.lines(dt, 1), 500 if dt > 0.001 else 400, dt, 1, [command], 1)
        return oscillation(rows[:, 0], rows[:, 1:], self.length)

    def brownian(self, dt: float) -> Measured:
        """Measure one run of 300 s, with radii of 60 nm."""
        times, model = np.arange(301.0), with_radius(workloads.tables_of("min"), 0.06)
        result = self.referee(model, dt, times=times, record=True)
        along = _histograms(result, ["D_bound"], 0, np.linspace(0, self.length, 46))[0]
        return oscillation(times, along, self.length)


class Mapk(Study):
    """Judges MAPK by what sets its response, and has no meaning without space: the share of
    released substrates that are bound again within 0.5 ms. The whole cycle is timed."""

    name, runs, end = "MAPK", 200, 5e-4
    widths, steps = (0.02, 0.01, 0.005, 0.0025, 0.001), (1e-5, 5e-6, 2.5e-6, 1.25e-6, 6.25e-7)
    referee_step, example_h, job, timed_span = 1e-7, 0.005, (1, 1), 0.2

    def model(self) -> crdme.Model:
        """Return the example."""
        return crdme.load(workloads.EXAMPLES / "mapk.toml")

    def lines(self, dt: float, seed: int) -> list[str]:
        """Return the example for Smoldyn."""
        return peer.mapk_model(RECOVERY)

    def _rebound(self, result: xr.Dataset) -> Measured:
        """Return the observable of a result."""
        return {"bound again": mean_of(result["counts"].sel(species="again") / 100)}

    def lattice(self, h: float) -> Measured:
        """Measure 200 runs of 100 complexes."""
        return self._rebound(self.simulate(rebinding(), h, times=[self.end], runs=self.runs))

    def brownian(self, dt: float) -> Measured:
        """Measure 200 runs of 100 complexes."""
        return self._rebound(self.referee(rebinding(), dt, times=[self.end], runs=self.runs))

    def smoldyn(self, dt: float) -> Measured:
        """Measure 200 runs of 100 complexes."""
        lines, shares = peer.rebinding_model(100, RECOVERY), []
        for seed in range(1, self.runs + 1):
            (rows,), _ = peer.run(lines, self.end, dt, seed, ["molcount"], self.end)
            shares.append(rows[-1, 1] / 100)
        return {"bound again": mean_of(shares)}


class Polarity(Study):
    """Judges yeast polarity by the active share of Cdc42 and the cap's width, over 6 to 10 s."""

    name, tolerance, side = "yeast polarity", 0.1, peer.POLARITY_SIDE
    widths = tuple(round(peer.POLARITY_SIDE / n * 1.0001, 5) for n in (16, 24, 32, 48, 64, 96, 128))
    steps = 4e-3, 2e-3, 1e-3, 5e-4, 2.5e-4, 1.25e-4
    referee_step, referee_is_reference, job, timed_span = 1e-4, True, (1, 300), 3
    times = np.arange(6, 10.1, 0.5)

    def model(self) -> crdme.Model:
        """Return the circuit."""
        return polarity()

    def lines(self, dt: float, seed: int) -> list[str]:
        """Return the circuit for Smoldyn."""
        return peer.polarity_model(dt, CAP_SIDE)

    def _observe(self, along: NDArray) -> Measured:
        """Return the observables, from active Cdc42 over (run, axis, time, slice)."""
        return {
            "active share": mean_of(along.sum(axis=-1).mean(axis=(1, 2)) / 3000),
            "cap width": mean_of([cap_width(run, self.side) for run in along]),
        }

    def lattice(self, h: float) -> Measured:
        """Measure 32 runs, with matched rates."""
        result = self.simulate(polarity(), h, times=self.times, record=True, runs=32)
        active = result["voxel_counts"].sel(species=["T", "GT"]).sum("species")
        return self._observe(np.stack([active.sum(axis) for axis in "yx"], axis=1))

    def simulate(self, model: crdme.Model, h: float, **more: Any) -> xr.Dataset:
        """Sample with matched rates, which a model with given kernels does not have by default."""
        return super().simulate(model, h, rates="matched", **more)

    def brownian(self, dt: float) -> Measured:
        """Measure 12 runs of the very same model."""
        result = self.referee(polarity(), dt, times=self.times, record=True, runs=12)
        edges = np.linspace(0, self.side, 129)
        along = [_histograms(result, ["T", "GT"], axis, edges) for axis in (0, 1)]
        return self._observe(np.stack(along, axis=1))

    def smoldyn(self, dt: float) -> Measured:
        """Measure 12 runs."""
        span, runs = f"0 {self.side}", []
        commands = [f"molcountspace {s} {a} {span} 128 {span} 0" for s in ("T", "GT") for a in "01"]
        for seed in range(1, 13):
            tables, _ = peer.run(self.lines(dt, seed), self.times[-1], dt, seed, commands, 0.5)
            along = np.array(tables)[:, -len(self.times) :, 1:]
            runs.append(along[:2] + along[2:])
        return self._observe(np.array(runs))


class Spine(Study):
    """Judges calcium in a spine by the ions that the buffers hold at 20 ms, and by the share of
    them that is in the head, over a span in which they are still spreading.

    The channels are in the head. Every run of each code draws their places afresh, since one
    draw can move the total by 3%.
    """

    widths, steps = (0.3, 0.2, 0.12, 0.06, 0.04), (2e-4, 1e-4, 5e-5, 2.5e-5, 1.25e-5)
    example_h, job, timed_span, seconds_per_unit = 0.06, (20, 0.02), 0.006, 1e-3
    held = ("fast_Ca", "slow_Ca")

    def __init__(self, surface: str | None = None) -> None:
        """Take the example's shape, or a real spine's file. Its head is then all above 1.5 µm."""
        self.surface, self.name = surface, "real spine" if surface else "spine"
        self.head_above, self.span = (1.5, range(3, 7)) if surface else (0.66, range(10, 21))
        if surface:  # Smoldyn nears its limit more slowly there
            self.steps, self.referee_step = (*self.steps, 6.25e-6), 4e-6

    def _tables(self) -> dict[str, Any]:
        """Return the model's tables."""
        tables = workloads.tables_of("spine")
        if self.surface:
            tables["domain"] = {"shape": "surface", "file": self.surface}
            head = {"shape": "box", "origin": [-9, -9, self.head_above], "size": [18, 18, 9]}
            tables["regions"] = {"head": head}
        return tables

    def model(self) -> crdme.Model:
        """Return the example's chemistry in this spine."""
        return workloads.from_tables(self._tables())

    @cached_property
    def _geometry(self) -> tuple[NDArray, NDArray, dict[str, int]]:
        """The triangles, facing inward; even points inside them; and the starting counts."""
        resolved = resolved_of(self.model())
        shape = resolved.domain
        triangles = getattr(shape, "triangles", None)
        triangles = _triangulated(shape) if triangles is None else triangles
        normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
        sizes = np.linalg.norm(normals, axis=1, keepdims=True)
        triangles, normals, sizes = (a[sizes[:, 0] > 1e-12] for a in (triangles, normals, sizes))
        centres, step = triangles.mean(axis=1), 1e-3 * normals / sizes
        outward = shape.depth(centres + step, 0.05) < shape.depth(centres - step, 0.05)
        points = np.random.default_rng(1).uniform(*shape.bounds(), (400_000, 3))
        return (
            np.where(outward[:, None, None], triangles[:, ::-1], triangles),
            points[shape.depth(points, 0.05) > 0.004],  # the triangles may cut corners by so much
            dict(zip(resolved.species, resolved.initial)),
        )

    def lines(self, dt: float, seed: int) -> list[str]:
        """Return the model for Smoldyn, with channels and buffers placed by the seed."""
        (triangles, points, counts), rng = self._geometry, np.random.default_rng(seed)
        arms = triangles[:, 1:] - triangles[:, :1]
        areas = np.linalg.norm(np.cross(arms[:, 0], arms[:, 1]), axis=1)
        areas[triangles[:, :, 2].mean(axis=1) < self.head_above] = 0
        channels = rng.choice(len(areas), counts["channel"], p=areas / areas.sum())
        buffers = {name: rng.choice(points, counts[name]) for name in ("fast", "slow")}
        return peer.spine_model(triangles, channels, buffers, dt)

    def _observe(self, whole: NDArray, head: NDArray) -> Measured:
        """Return the observables, from the held ions over (run, millisecond from 0 to 20)."""
        share = head[:, self.span].sum(axis=1) / whole[:, self.span].sum(axis=1)
        return {"held ions": mean_of(whole[:, -1]), "share in the head": mean_of(share)}

    def _observe_result(self, result: xr.Dataset) -> Measured:
        """Return the observables of a result that was counted by region."""
        held = result.sel(species=list(self.held)).sum("species")
        return self._observe(held["counts"].values, held["region_counts"].sel(region="head").values)

    def lattice(self, h: float) -> Measured:
        """Measure 20 runs."""
        more = {"times": np.arange(21), "by_region": True, "runs": 20}
        return self._observe_result(self.simulate(self.model(), h, **more))

    def brownian(self, dt: float) -> Measured:
        """Measure 4 runs, with radii of 25 nm."""
        more = {"times": np.arange(21), "by_region": True, "runs": 4}
        return self._observe_result(self.referee(with_radius(self._tables(), 0.025), dt, **more))

    def smoldyn(self, dt: float) -> Measured:
        """Measure 8 runs."""
        commands, runs = ["molcount", f"molcountinbox -9 9 -9 9 {self.head_above} 9"], []
        for seed in range(1, 9):
            tables, _ = peer.run(self.lines(dt, seed), 0.02, dt, seed, commands, 0.001)
            runs.append([rows[:21, 1:3].sum(axis=1) for rows in tables])
        return self._observe(*np.swapaxes(runs, 0, 1))


def _triangulated(shape: Shape, step: float = 0.01, count: int = 1500) -> NDArray:
    """Return a closed surface of a shape, with few faces, since Smoldyn pays for each."""
    import vtk
    from vtk.util.numpy_support import numpy_to_vtk, vtk_to_numpy

    axes = [np.arange(a - 1.7 * step, b + 2 * step, step) for a, b in zip(*shape.bounds())]
    points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    image = vtk.vtkImageData()
    image.SetDimensions(*map(len, axes))
    image.SetOrigin(*points[0])
    image.SetSpacing(step, step, step)
    image.GetPointData().SetScalars(numpy_to_vtk(shape.depth(points, 0.05), deep=True))
    contour, fewer = vtk.vtkFlyingEdges3D(), vtk.vtkQuadricDecimation()
    contour.SetInputData(image)
    contour.SetValue(0, 0)
    contour.Update()
    fewer.SetInputData(contour.GetOutput())
    fewer.SetTargetReduction(1 - count / contour.GetOutput().GetNumberOfPolys())
    fewer.Update()
    corners = vtk_to_numpy(fewer.GetOutput().GetPoints().GetData()).astype(float)
    return corners[vtk_to_numpy(fewer.GetOutput().GetPolys().GetConnectivityArray()).reshape(-1, 3)]
