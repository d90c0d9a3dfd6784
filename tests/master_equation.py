"""The master equation of a few molecules on a few voxels, written out state by state.

It takes the voxel rates from quadrature, which the samplers never use.
"""

import itertools
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import crdme


def law(model, h, start, time):
    """The chance of each state, a sorted tuple of (species, voxel), in a box whose one reaction
    is a reversible binding."""
    system = crdme.discretize(model, h)
    voxels = list(np.ndindex(system.shape))
    diffusion = {species.name: species.diffusion for species in model.species}
    (first, second), (product,), _ = model.reactions[0].sides
    bind, unbind = cache(system.binding_rate), cache(system.unbinding_rate)

    def jumps(state):
        for n, (name, voxel) in enumerate(state):
            rest = state[:n] + state[n + 1 :]
            for axis, step in itertools.product(range(len(voxel)), (-1, 1)):
                index, side = voxel[axis] + step, system.shape[axis]
                if 0 <= index < side or model.domain.faces[axis][0] == "periodic":
                    there = (*voxel[:axis], index % side, *voxel[axis + 1 :])
                    yield [*rest, (name, there)], diffusion[name] / system.h[axis] ** 2
            if name == product:
                for i, j in itertools.product(voxels, voxels):
                    yield [*rest, (first, i), (second, j)], unbind(voxel, i, j)
        for m, n in itertools.combinations(range(len(state)), 2):
            if (state[m][0], state[n][0]) == (first, second):
                rest = [item for k, item in enumerate(state) if k not in (m, n)]
                for k in voxels:
                    yield [*rest, (product, k)], bind(state[m][1], state[n][1], k)

    states, entries = [tuple(sorted(start))], []
    index = {states[0]: 0}
    for origin, state in enumerate(states):
        for after, rate in jumps(state):
            if rate > 0:
                if (after := tuple(sorted(after))) not in index:
                    index[after] = len(states)
                    states.append(after)
                entries += [(rate, index[after], origin), (-rate, origin, origin)]
    rates, rows, columns = zip(*entries)
    generator = sparse.csc_array((rates, (rows, columns)))
    return dict(zip(states, expm_multiply(generator * time, np.eye(1, len(states))[0])))


def states_of(result):
    """Of each run, at the last frame."""
    names = result["species"].values.tolist()
    for frame in result["voxel_counts"].values[:, -1]:
        places = np.repeat(np.argwhere(frame), frame[frame > 0], axis=0).tolist()
        yield tuple(sorted((names[species], tuple(voxel)) for species, *voxel in places))
