"""What a membrane costs."""

from functools import partial

import crdme
from benchmarks.timing import best, cpu, footprint, per_hop, report


def walkers(domain: crdme.Ball | crdme.Box, on_membrane: bool) -> crdme.Model:
    species = crdme.Species(
        "A", diffusion=1e6, initial=1000, membrane="pm" if on_membrane else None
    )
    return crdme.Model(domain, [species], membranes={"pm": crdme.Membrane()} if on_membrane else {})


def costs() -> None:
    sphere, box = walkers(crdme.Ball(100), True), walkers(crdme.Box([200] * 3), False)
    hop = best({"sphere": per_hop(sphere, 0.02, 5), "box": per_hop(box, 0.02, 5)})
    report("a hop on a sphere over one in a box", hop["sphere"] / hop["box"], most=2)

    def meshing(coated: bool) -> float:
        return cpu(lambda: crdme.discretize(walkers(crdme.Ball(124), coated), 2))[0]

    time = best({coated: partial(meshing, coated) for coated in (False, True)})
    code = "from benchmarks.membranes import *; crdme.discretize(walkers(crdme.Ball(124), {}), 2)"
    bare, coated = (footprint(code.format(own))[1] for own in (False, True))
    title = "meshing a ball of a million voxels, with a membrane over without"
    report(f"{title}: time", time[True] / time[False], most=2)
    report(f"{title}: memory", coated / bare, most=2)
