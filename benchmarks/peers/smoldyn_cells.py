"""The examples' cell models in Smoldyn's own language, in µm and s, with its own radii."""

import math
import tempfile
import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .case import silenced

PER_MICROMOLAR = 602.214  # molecules in a µm³


def run(
    lines: list[str], t_end: float, dt: float, seed: int, command: str, every: float
) -> tuple[NDArray, float]:
    """The rows that an output command writes, and the CPU seconds spent stepping."""
    times = [
        f"random_seed {seed}",
        "time_start 0",
        f"time_stop {t_end + dt / 2}",
        f"time_step {dt}",
    ]
    output = ["output_files out.txt", f"cmd N {max(round(every / dt), 1)} {command} out.txt"]
    with tempfile.TemporaryDirectory() as folder, silenced():
        import smoldyn

        path = Path(folder, "model.txt")
        path.write_text("\n".join(["dim 3", *times, *lines, *output, "end_file", ""]))
        sim = smoldyn.Simulation.fromFile(path, "qw")
        sim.updateSim()
        start = time.process_time()
        sim.runSim()
        seconds = time.process_time() - start
        del sim
        return np.loadtxt(path.with_name("out.txt"), ndmin=2), seconds


def _species(diffusion: dict[str, float]) -> list[str]:
    """With a list for each, pairs that cannot react are never visited."""
    lines = [
        "species " + " ".join(diffusion),
        "molecule_lists " + " ".join(f"l_{n}" for n in diffusion),
    ]
    for name, value in diffusion.items():
        lines += [f"difc {name}(all) {value}", f"mol_list {name}(all) l_{name}"]
    return lines


def _box(low: NDArray | list[float], high: NDArray | list[float], kind: str = "t") -> list[str]:
    return [f"boundaries {axis} {a} {b} {kind}" for axis, (a, b) in enumerate(zip(low, high))]


def min_model(dt: float) -> list[str]:
    """Bound MinD is a species of its own, or Smoldyn would take its recruiting for A + A."""
    reach = 0.03 + (3 * 0.0927 * dt / (2 * math.pi)) ** (1 / 3)
    return [
        *_box([-0.01, -0.51, -0.51], [4.51, 0.51, 0.51]),
        *_species({"adp": 2.5, "atp": 2.5, "E": 2.5, "D": 0.01, "DE": 0.01}),
        f"boxsize {max(0.13, 1.2 * reach)}",
        "start_surface wall",
        "action all both reflect",
        "rate atp fsoln front 0.0125 D",
        "panel cyl 0.5 0 0 4 0 0 -0.5 8 8 side",
        "panel hemi 0.5 0 0 -0.5 1 0 0 8 8 left",
        "panel hemi 4 0 0 -0.5 -1 0 0 8 8 right",
        "neighbors side left right",
        "neighbors left side",
        "neighbors right side",
        "end_surface",
        *["start_compartment cell", "surface wall", "point 2 0 0", "end_compartment"],
        *(f"compartment_mol {n} {s} cell" for s, n in [("adp", 1612), ("atp", 1612), ("E", 838)]),
        "reaction recruit D(front) + atp(fsoln) -> D(front) + D(front) 0.0149449",
        "reaction bind D(front) + E(fsoln) -> DE(front) 0.0926581",
        "reaction release DE(front) -> adp(fsoln) + E(fsoln) 0.7",
        "reaction exchange adp -> atp 0.5",
        "product_placement release irrev",
    ]


def _parting(name: str, equation: str, rate: float) -> list[str]:
    """Products that start 5 nm apart are bound again as often as the contact model's."""
    return [f"reaction {name} {equation} {rate}", f"product_placement {name} unbindrad 0.005"]


def rebinding_model(complexes: int, recovery: float) -> list[str]:
    return [
        *_box([0] * 3, [1] * 3, "p"),
        *_species(dict.fromkeys(["again", "first", "idle", "enzyme", "substrate"], 1)),
        "boxsize 0.1",
        f"mol {complexes} first u u u",
        *_parting("release", "first -> idle + substrate", 1e5),
        f"reaction recover idle -> enzyme {recovery}",
        "reaction bind enzyme + substrate -> again 0.0531373",
    ]


def mapk_model(recovery: float) -> list[str]:
    sites = [("KK", "K", "Kp"), ("KK", "Kp", "Kpp"), ("P", "Kpp", "Kp"), ("P", "Kp", "K")]
    names = ["Kpp", "Kp", "K", "KK", "P", "KK_idle", "P_idle", *(f"{e}_{s}" for e, s, _ in sites)]
    lines = [*_box([0] * 3, [1] * 3, "p"), *_species(dict.fromkeys(names, 1)), "boxsize 0.17"]
    lines += ["mol 120 K u u u", "mol 30 KK u u u", "mol 30 P u u u"]
    for n, (enzyme, substrate, product) in enumerate(sites):
        k_on, off, k_cat = [(0.0332108, 1.359, 1.5), (0.0531373, 1.733, 15)][n % 2]
        bound = f"{enzyme}_{substrate}"
        lines += [f"reaction on{n} {enzyme} + {substrate} -> {bound} {k_on * off}"]
        lines += _parting(f"off{n}", f"{bound} -> {enzyme} + {substrate}", off)
        lines += _parting(f"cat{n}", f"{bound} -> {enzyme}_idle + {product}", k_cat)
    return lines + [f"reaction back{e} {e}_idle -> {e} {recovery}" for e in ("KK", "P")]


def spine_model(
    triangles: NDArray, channels: NDArray, points: dict[str, NDArray], dt: float
) -> list[str]:
    """`triangles` face inward, `channels` are some of them, and `points` hold the buffers."""
    arms = triangles[:, 1:] - triangles[:, :1]
    area = np.linalg.norm(np.cross(arms[:, 0], arms[:, 1]), axis=1).sum() / 2
    corners = triangles.reshape(-1, 3)
    diffusion = dict.fromkeys(["fast_Ca", "slow_Ca", "fast", "slow"], 20.0) | {"Ca": 220}
    diffusion |= dict.fromkeys(["channel", "PMCA", "PMCA_Ca", "NCX", "NCX_Ca"], 0)
    lines = [*_box(corners.min(axis=0) - 0.01, corners.max(axis=0) + 0.01), *_species(diffusion)]
    lines += [f"boxsize {max(0.03, 1.2 * (0.25 * dt) ** (1 / 3))}"]
    lines += ["start_surface wall", "action all both reflect"]
    for n, triangle in enumerate(triangles):
        lines += [f"panel tri {' '.join(map(str, triangle.ravel()))} t{n}"]
    lines += ["end_surface", *(f"surface_mol 1 channel(front) wall tri t{n}" for n in channels)]
    lines += [f"mol 1 {name} {x} {y} {z}" for name, own in points.items() for x, y, z in own]
    for name, k_on, k_off in ("fast", 247, 524), ("slow", 24.7, 52.4):
        lines += [f"reaction {name} Ca + {name} <-> {name}_Ca {k_on / PER_MICROMOLAR} {k_off}"]
    for name, density, k_on, k_off, k_cat in (
        ("PMCA", 1000, 150, 15, 12),
        ("NCX", 140, 300, 300, 600),
    ):
        free, bound = f"{name}(front)", f"{name}_Ca(front)"
        lines += [
            f"surface_mol {round(density * area)} {free} wall all all",
            f"reaction {name} Ca(fsoln) + {free} <-> {bound} {k_on / PER_MICROMOLAR} {k_off}",
            f"reaction {name}_out {bound} -> {free} {k_cat}",
        ]
    # A channel makes at most one ion in a step, so each stands for as many as keep that exact.
    copies = math.ceil(1.5e5 * dt / 0.5)
    rate = -math.log1p(-1.5e5 * dt / copies) / dt
    lines += [
        f"surface_mol {copies - 1} channel(front) wall tri t{n}" for n in channels if copies > 1
    ]
    return [
        *lines,
        "reaction flow channel(front) -> channel(front) + Ca(fsoln) 0",
        f"cmd @ {0.002 - dt / 2} set reaction_rate flow {rate}",
        f"cmd @ {0.004 - dt / 2} set reaction_rate flow 0",
    ]
