"""Small models, and checks in standard errors. Each check cries wolf about once in 15,000."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import crdme

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "examples"
DATA = ROOT.parent / "shared" / "data"
SAMPLERS = ["nrm", "thinning", "pair-clock"]
HOPPERS = SAMPLERS[:2]
WAYS = ["nrm by node", "thinning by node", *SAMPLERS]  # the others keep cell lists

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")


def model(domain, species, *reactions, diffusion=1e6, **more):
    """`domain` may be a box's size. `species` gives each an initial count, or its keywords."""
    return crdme.Model(
        crdme.Box(domain) if isinstance(domain, list) else domain,
        [
            crdme.Species(
                name, **{"diffusion": diffusion} | (v if isinstance(v, dict) else {"initial": v})
            )
            for name, v in species.items()
        ],
        reactions,
        **more,
    )


def periodic(*size):
    return crdme.Box(size, boundary="periodic")


def binding(domain, bound=1, kernel=None, off_rate=17.3, diffusion=1e6, **options):
    """A + B <-> C. The defaults are those of the 20 nm cube."""
    kernel = kernel or crdme.Doi(10, 40.5745)
    reaction = crdme.Reaction("A + B <-> C", kernel=kernel, off_rate=off_rate, **options)
    return model(domain, {"A": 0, "B": 0, "C": bound}, reaction, diffusion=diffusion)


def annihilation(domain, kernel=None, count=1):
    reaction = crdme.Reaction("A + B -> 0", kernel=kernel or crdme.Doi(10, 1e5))
    return model(domain, {"A": count, "B": count}, reaction)


def target(kernel=None, **back):
    """One molecule, and a fixed partner at the centre of a ball."""
    equation = "A + B <-> C" if back else "A + B -> 0"
    fixed = {"diffusion": 0, "initial": {"count": 1, "at": [0, 0, 0]}}
    reaction = crdme.Reaction(equation, kernel=kernel or crdme.Doi(10, 1e5), **back)
    return model(crdme.Ball(40), {"A": 1, "B": fixed, "C": {"diffusion": 0}}, reaction)


def counts(result, species):
    """Over (run, time)."""
    return result["counts"].sel(species=species).to_numpy()


def final(result, species):
    return counts(result, species)[:, -1]


def agree(samples, expected, error=0.0):
    """The mean over the first axis, within four standard errors. `error` is the reference's."""
    samples = np.asarray(samples, float)
    spread = np.hypot(samples.std(axis=0, ddof=1) / len(samples) ** 0.5, error)
    mean = samples.mean(axis=0)
    assert (abs(mean - expected) <= 4 * spread).all(), f"{mean} ± {spread}, not {expected}"


def alike(samples, others):
    others = np.asarray(others, float)
    agree(samples, others.mean(axis=0), others.std(axis=0, ddof=1) / len(others) ** 0.5)


def distributed_as(observed, chances):
    """Pearson's test, with the rare outcomes pooled."""
    observed, chances = np.ravel(observed), np.ravel(chances) / np.sum(chances)
    assert not observed[chances == 0].any()
    expected = chances * observed.sum()
    rare = expected < 8
    observed, expected = (np.append(x[~rare], x[rare].sum()) for x in (observed, expected))
    kept = expected > 0
    assert stats.chisquare(observed[kept], expected[kept]).pvalue > 6e-5


def refused(match, action, *arguments, **keywords):
    with pytest.raises(crdme.ModelError, match=match) as caught:
        action(*arguments, **keywords)
    return caught.value


def spawn(*arguments, **keywords):
    """The command line, in a process of its own."""
    command = [sys.executable, "-m", "crdme", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, text=True, cwd=ROOT, **pipes, **keywords)
