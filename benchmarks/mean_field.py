"""The mean field against spatial-model-editor's two solvers, on one core each.

    python -m benchmarks.mean_field FOLDER

FOLDER holds that project's example files, named as in CASES. These have no known answers. So each
solver is given with its *difference* from our own solution on a fine mesh: the largest, in any
species' total at t = 100. That is no measure of `sme`'s error, as the codes draw membranes
differently. Against each of its solvers counts our fastest setting whose difference is no larger.
Reading a file is not timed; meshing is.

The mean field's own error is measured first, on a problem whose answer is known.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import crdme
from benchmarks.timing import best, cpu, footprint, report
from crdme.discrete import memo

T_END = 100
PER_PIXEL = 6.02214076e26  # molecules at unit concentration: these files' pixels are 1 m³
WIDTHS, TOLERANCE = (4, 2, 1), 1e-4  # pixels


class Case(NamedTuple):
    """One of the example files."""

    file: str
    species: dict[str, str]  # our names, and theirs
    finest: float  # the reference's h
    flat: bool = True


CELL = {"A_c2": "A_cell", "A_c3": "A_nucl", "B_c3": "B_nucl", "B_c2": "B_cell", "B_c1": "B_out"}
CASES = [
    Case("sme_ABtoC.xml", {name: name for name in "ABC"}, 0.25),
    Case("sme_very-simple-model.xml", CELL, 0.5),
    Case("sme_very-simple-model-3d.xml", CELL, 0.5, flat=False),
]

MILLION = """
start = {"count": 10**6, "density": lambda x, y, z: 1 + (x / 1000) ** 2}
species = [crdme.Species(n, diffusion=1e6, initial=v) for n, v in zip("ABC", (start, 10**6, 0))]
binding = crdme.Reaction("A + B <-> C", kernel=crdme.Doi(5), k_on=1e4, k_off=5)
model, start = crdme.Model(crdme.Ball(620), species, [binding]), time.perf_counter()
crdme.mean_field(model, 0.01, h=10, tolerance=1e-4)
"""


def ours(path: Path, case: Case, h: float, tolerance: float | None) -> tuple[float, Any]:
    """Return the CPU seconds of our solution, and its totals."""
    model, widths = crdme.load(path), [h, h, 1 if case.flat else h]
    memo.forget()  # or else a later round would not pay for its mesh
    seconds, result = cpu(
        lambda: crdme.mean_field(model, times=[0, T_END], h=widths, tolerance=tolerance)
    )
    return seconds, result["counts"].sel(species=list(case.species)).values[0, -1] / PER_PIXEL


def theirs(path: Path, case: Case, solver: str, patience: float) -> tuple[float, Any]:
    """Return the same for one of their solvers; with no totals if it fails or takes too long."""
    import sme

    model, kind = sme.open_sbml_file(str(path)), getattr(sme.SimulatorType, solver)
    try:
        seconds, results = cpu(
            lambda: model.simulate(T_END, T_END, int(patience), simulator_type=kind, n_threads=1)
        )
    except RuntimeError:
        return np.inf, None
    images = results[-1].species_concentration
    return seconds, np.array([images[name].sum() for name in case.species.values()])


def _seconds(solve: Any) -> float:
    """Return only the time of a solution."""
    return solve()[0]


def known_answer() -> None:
    """Report the error in the mean time to leave a ball through its membrane, R/3P + R²/15D.

    A steady source of one molecule in unit time keeps that many in the ball.
    """
    print("leaving a ball of radius 50, with D = 1e6 and P = 2e5", flush=True)
    reactions = [
        crdme.Reaction("A -> 0", rate=2e5, membrane="wall"),
        crdme.Reaction("0 -> A", rate=1 / (4 / 3 * np.pi * 50**3)),
    ]
    species, wall = [crdme.Species("A", diffusion=1e6)], {"wall": crdme.Membrane()}
    model = crdme.Model(crdme.Ball(50), species, reactions, membranes=wall)
    for h in 10, 5, 2.5:
        seconds, result = cpu(partial(crdme.mean_field, model, 1, h=h))
        error = float(result["counts"][0, -1, 0]) / (50 / 6e5 + 50**2 / 15e6) - 1
        report(f"h = {h}: CPU seconds, with an error of {error:.3%}", seconds)


def compare(folder: Path, rounds: int) -> None:
    """Report each solver's time and difference, on each of the files."""
    for case in CASES:
        path = folder / case.file
        print(case.file, flush=True)
        reference = ours(path, case, case.finest, 1e-5)[1]
        solvers = {"sme, pixels": partial(theirs, path, case, "Pixel", 600)}
        found = {"sme, pixels": solvers["sme, pixels"]()}
        solvers["sme, elements"] = partial(
            theirs, path, case, "DUNE", 3 + 3 * found["sme, pixels"][0]
        )
        solvers |= {f"crdme, h = {h}": partial(ours, path, case, h, TOLERANCE) for h in WIDTHS}
        found |= {name: solve() for name, solve in solvers.items() if name not in found}
        differences = {
            n: abs(t / reference - 1).max() for n, (_, t) in found.items() if t is not None
        }
        seconds = best({name: partial(_seconds, solvers[name]) for name in differences}, rounds)
        for name in solvers:
            if name in differences:
                report(
                    f"{name}: CPU seconds, with a difference of {differences[name]:.3%}",
                    seconds[name],
                )
            else:
                print(f"  {name}: failed, or was stopped at three times the pixel solver's time")
        for rival in (name for name in differences if name.startswith("sme")):
            equal = [
                n
                for n in differences
                if n.startswith("crdme") and differences[n] <= differences[rival]
            ]
            fastest = min((seconds[name] for name in equal), default=np.inf)
            report(
                f"{rival}: its time over ours, at no more difference",
                seconds[rival] / fastest,
                least=1,
            )


def main() -> None:
    """Run what the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="without it, sme is left out")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--no-memory", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        known_answer()
        if given.folder:
            compare(given.folder, given.rounds)
        if not given.no_memory:
            report("a million cells, three species: peak MB", footprint(MILLION)[1], most=2000)


if __name__ == "__main__":
    main()
