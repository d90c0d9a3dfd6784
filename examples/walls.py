"""What the rule for unbinding near a wall does to equilibrium: Figs. 3 and 4 of Zhang and
Isaacson (2022), from the lattice and from Brownian dynamics with no time step."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import crdme

# The box in nm, the complexes at the start, and the Doi rate that leaves 55.1% of them bound.
BOXES = [
    ((20, 20, 20), 1, 40.5745),
    ((100, 100, 100), 125, 89.7914),
    ((200, 200, 200), 1000, 90.3269519),
    ((200, 200, 30), 150, 89.8725),
]
TIMES = np.linspace(0, 0.2, 41)


def binding(size: tuple[int, ...], complexes: int, rate: float, walls: str) -> crdme.Model:
    starts = {"A": 0, "B": 0, "C": complexes}
    return crdme.Model(
        crdme.Box(size),
        [crdme.Species(name, diffusion=1e6, initial=count) for name, count in starts.items()],
        [crdme.Reaction("A + B <-> C", kernel=crdme.Doi(10, rate), off_rate=17.3, walls=walls)],
    )


def draw(runs: int, large_runs: int) -> Figure:
    figure = Figure((14, 6.5), dpi=100, layout="constrained")
    for (above, below), box in zip(figure.subplots(2, 4, sharex=True).T, BOXES):
        size, complexes, _ = box
        count = large_runs if complexes >= 1000 else runs
        theory = float(crdme.equilibrium(binding(*box, "reject"))["mean"][2]) / complexes
        for seed, walls in enumerate(("reject", "reflect")):
            model, colour = binding(*box, walls), f"C{seed}"
            common = {"times": TIMES, "runs": count, "progress": True}
            results = {
                "lattice": crdme.simulate(model, h=5, seed=seed, **common),
                "BD": crdme.bd.simulate(model, method="exact", seed=seed + 2, **common),
            }
            for (name, result), style in zip(results.items(), ("-", "--")):
                bound = result["counts"].sel(species="C").to_numpy() / complexes
                mean, band = bound.mean(axis=0), 1.96 * bound.std(axis=0, ddof=1) / count**0.5
                print(
                    f"{size} {walls} {name}: {mean[-1]:.4f} ± {band[-1]:.4f}, theory {theory:.4f}"
                )
                for axes, y, dy in (above, mean, band), (below, mean / theory - 1, band / theory):
                    axes.plot(TIMES, y, style, color=colour, label=f"{walls}, {name}")
                    axes.fill_between(TIMES, y - dy, y + dy, color=colour, alpha=0.2, lw=0)
        above.axhline(theory, color="black", linestyle=":", label="theory")
        above.set_title(f"{' × '.join(map(str, size))} nm, {count:,} runs")
        below.axhline(0, color="black", linestyle=":")
        gap = abs(mean[-1] / theory - 1) + band[-1]
        below.set(xlabel="time (s)", ylim=(-1.5 * gap, 1.5 * gap))
    figure.axes[0].set_ylabel("bound fraction, with 95% band")
    figure.axes[4].set_ylabel("relative difference from theory")
    figure.axes[0].legend(frameon=False)
    return figure


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=200, help="for each curve")
parser.add_argument("--large-runs", type=int, help="for the 200 nm cube; by default a tenth")
parser.add_argument("--output", default="walls.png")
given = parser.parse_args()
draw(given.runs, given.large_runs or max(given.runs // 10, 2)).savefig(given.output)
