"""A longer tether makes a slow enzyme stronger, and a fast one weaker.

A slow enzyme is limited by how many receptors it can reach. A fast one meets them all, and a
longer tether only spreads its activity out of the membrane's plane.
"""

import argparse
from pathlib import Path

import crdme

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=40)
parser.add_argument("--output", default="tethers.png")
given = parser.parse_args()

model = crdme.load(Path(__file__).with_suffix(".toml"))
values = {
    "reach": [4, 8, 12, 16, 24, 32],
    "mobility": [f"{value} um^2/s" for value in (1e-4, 1e-3, 1e-2, 1e-1)],
}
result = crdme.sweep(model, values, runs=given.runs, seed=1, progress=True)
print(result["counts"].sel(species="inactive").isel(time=-1).mean("run").to_pandas())
crdme.plot(result, species="inactive", output=given.output)
