"""python -m benchmarks [SECTION ...]. Run nothing else meanwhile."""

import argparse
from collections.abc import Callable
from functools import partial

from benchmarks import resources, rivals, samplers

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--surface", help="a closed surface in µm, for the memory section")
parser.add_argument("--yardstick", help="a script with its own seconds_per_hop(), to compare with")
parser.add_argument("sections", nargs="*", help="by default, all; the last three need the peers")
given = parser.parse_args()
sections: dict[str, Callable[[], None]] = {
    "hops": partial(samplers.hops, given.yardstick),
    "choice": samplers.choice,
    "overheads": resources.overheads,
    "memory": partial(resources.memory, given.surface),
    "boxes": rivals.boxes,
    "diffusion-limited": rivals.diffusion_limited,
    "michaelis-menten": rivals.michaelis_menten,
}
if set(given.sections) - sections.keys():
    parser.error(f"the sections are: {', '.join(sections)}")
for name in given.sections or sections:
    print(name, flush=True)
    sections[name]()
