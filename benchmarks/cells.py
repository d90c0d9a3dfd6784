"""Compares crdme with Smoldyn on cell models, each at its cheapest setting that is accurate.

There are two stages. `accuracy` measures observables down each code's ladder of settings. That
takes about an hour, does not depend on the machine, and is kept in cells_accuracy.json. `timing`
judges the settings by that file, and times those that pass.

    python -m benchmarks.cells timing [--surface FILE] [--study NAME ...]
    python -m benchmarks.cells accuracy [--surface FILE] [--study NAME ...] [--code NAME ...]

`accuracy` measures only what the file lacks; `--again` forgets the chosen codes' entries first.
"""

import argparse
import json
import math
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import crdme
from benchmarks.cell_studies import Mapk, Measured, Min, Polarity, Spine, Study
from benchmarks.peers import smoldyn_cells as peer
from benchmarks.timing import cpu, report
from crdme.discrete import memo

STORE = Path(__file__).with_name("cells_accuracy.json")
CODES = ("brownian", "lattice", "smoldyn")

Ladder = dict[float, Measured]  # by setting


def _stored(study: Study, code: str) -> Ladder:
    """Return what the file holds of one code on one study, from coarse to fine."""
    entries = json.loads(STORE.read_text()).get(study.name, {}).get(code, {})
    return dict(sorted(((float(key), value) for key, value in entries.items()), reverse=True))


def _store(study: Study, code: str, ladder: Ladder) -> None:
    """Replace one code's entries on one study in the file, with a line for each setting."""
    data = json.loads(STORE.read_text())
    data.setdefault(study.name, {})[code] = {
        f"{setting:g}": {name: [float(f"{x:.5g}") for x in pair] for name, pair in found.items()}
        for setting, found in ladder.items()
    }
    text = json.dumps(data, indent=1)
    for deep in "\n     ", "\n    ":
        text = text.replace(deep, " ")
    STORE.write_text(text.replace("\n   }", " }") + "\n")


def _measured(study: Study, code: str, setting: float) -> Measured:
    """Return the observables at a setting: from the file, or else measured now and stored."""
    if setting not in _stored(study, code):
        found = getattr(study, code)(setting)
        _store(study, code, _stored(study, code) | {setting: found})
        print(f"  {study.name}, {code} at {setting:g}: {_shown(found)}", flush=True)
    return _stored(study, code)[setting]


def _shown(found: Measured) -> str:
    """Return observables as text."""
    return "; ".join(f"{name} {value:.4g} ± {error:.2g}" for name, (value, error) in found.items())


def _reference(study: Study) -> Measured:
    """Return what settings are judged against: the referee, or else the finest mesh."""
    if study.referee_is_reference and study.referee_step:
        return _measured(study, "brownian", study.referee_step)
    return _measured(study, "lattice", study.widths[-1])


def _has_reference(study: Study) -> bool:
    """Return whether the file holds a study's reference."""
    if study.referee_is_reference:
        return study.referee_step in _stored(study, "brownian")
    return study.widths[-1] in _stored(study, "lattice")


def is_within(found: Measured, reference: Measured, tolerance: float) -> bool:
    """Return whether every observable is within a relative tolerance of the reference, with the
    standard error of their difference added to that difference."""
    return all(
        abs(found[name][0] - value) + math.hypot(found[name][1], error) <= tolerance * abs(value)
        for name, (value, error) in reference.items()
    )


def cheapest(ladder: Ladder, reference: Measured, tolerance: float) -> float | None:
    """Return the coarsest setting that is within the tolerance, as all finer ones are.

    There must be a finer one, so that a code does not pass by crossing the right value.
    """
    settings = sorted(ladder, reverse=True)
    good = [is_within(ladder[setting], reference, tolerance) for setting in settings]
    return next((setting for n, setting in enumerate(settings[:-1]) if all(good[n:])), None)


def lower_bound(ladder: Ladder, reference: Measured, tolerance: float) -> float | None:
    """Return a setting that costs no more than any that could pass, where the ladder is too short
    or too noisy for one to pass. It is None unless the finest is within the tolerance.

    It is the coarsest whose means are within the tolerance, as those of all finer ones are.
    """
    settings = sorted(ladder, reverse=True)
    if not settings or not is_within(ladder[settings[-1]], reference, tolerance):
        return None
    good = [
        all(
            abs(ladder[setting][name][0] / value - 1) <= tolerance
            for name, (value, _) in reference.items()
        )
        for setting in settings
    ]
    return next(setting for n, setting in enumerate(settings) if all(good[n:]))


def studies(surface: str | None, names: Sequence[str] | None = None) -> list[Study]:
    """Return the studies with these names, or all. The real spine needs its surface file."""
    every = [Min(), Mapk(), Spine(), *([Spine(surface)] if surface else []), Polarity()]
    return [study for study in every if not names or study.name in names]


def accuracy(study: Study, code: str) -> None:
    """Measure one code on a study: the referee, the whole ladder of h, or that of Smoldyn's dt
    until a setting passes."""
    if code == "brownian" and study.referee_step:
        _measured(study, code, study.referee_step)
    elif code == "lattice":
        for h in study.widths:
            _measured(study, code, h)
    elif code == "smoldyn":
        for dt in study.steps:
            _measured(study, code, dt)
            if cheapest(_stored(study, code), _reference(study), study.tolerance):
                break


def _lattice_seconds(study: Study, h: float) -> float:
    """Return the CPU seconds of a study's job on the lattice, with one set-up.

    A part of one run is timed, and is scaled up to the job.
    """
    model, span = study.model(), study.timed_span / study.seconds_per_unit
    run = partial(study.simulate, model, record=False)
    run(1.1 * h, times=[span / 1000])  # loads the compiled code
    memo.forget()  # a coarse mesh may be the same at that h
    set_up, again = (cpu(partial(run, h, times=[span / 1000]))[0] for _ in range(2))
    repeats, seconds = 1, 0.0
    while seconds < 1:  # long enough to stand out from the set-up
        repeats *= 2
        seconds = cpu(partial(run, h, times=[span], runs=repeats))[0] - again
    return set_up + seconds / repeats * math.prod(study.job) / study.timed_span


def _smoldyn_seconds(study: Study, dt: float) -> float:
    """Return the CPU seconds of a study's job in Smoldyn, with no set-up, scaled up likewise.

    Its first steps are its slowest, so the timed part begins after as long again.
    """
    span = study.timed_span
    seconds = peer.run(study.lines(dt, 1), 2 * span, dt, 1, [], span, untimed=span)[1]
    return seconds * math.prod(study.job) / span


def _voxels(study: Study, h: float) -> int:
    """Return the number of voxels that the domain reaches."""
    with warnings.catch_warnings(action="ignore"):
        return int((crdme.discretize(study.model(), h).voxel_volumes() > 0).sum())


def _judge(study: Study) -> tuple[float | None, float | None]:
    """Print a study's measurements, and return the cheapest good h and Smoldyn's dt, if any."""
    reference, ladders = _reference(study), {code: _stored(study, code) for code in CODES}
    print(f"{study.name}, within {study.tolerance:.0%} of {_shown(reference)}")
    for code, ladder in ladders.items():
        for setting, found in ladder.items():
            verdict = "within" if is_within(found, reference, study.tolerance) else "not within"
            print(f"  {code} at {setting:g}: {_shown(found)} ({verdict})")
    h, dt = (cheapest(ladders[code], reference, study.tolerance) for code in CODES[1:])
    return h, dt


def timing(surface: str | None = None, names: Sequence[str] | None = None) -> None:
    """Print each study's accuracy, and Smoldyn's time over crdme's where the two agree."""
    for study in studies(surface, names):
        if not _has_reference(study):
            print(f"{study.name}: no ratio, as its accuracy has not been measured", flush=True)
            continue
        h, passing = _judge(study)
        dt = passing or lower_bound(_stored(study, "smoldyn"), _reference(study), study.tolerance)
        if h is None or dt is None:
            print(f"  no ratio: no setting of {'Smoldyn' if h else 'crdme'} passes", flush=True)
            continue
        theirs = _smoldyn_seconds(study, dt)
        job = "{} × {:g} s".format(*study.job)
        report(f"Smoldyn at dt = {dt:g} s: CPU seconds for {job}", theirs)
        widths = {h: "cheapest"}
        if study.example_h:
            widths[study.example_h] = "example's"
        for width, which in widths.items():
            ours = _lattice_seconds(study, width)
            mesh = f"the {which} h = {width:g}, {_voxels(study, width):,} voxels"
            report(f"crdme at {mesh}: CPU seconds", ours)
            if width <= h:
                bound = "" if passing else ", at least"
                report(f"Smoldyn over crdme at the {which} h{bound}", theirs / ours)
            else:
                print(f"  no ratio: the {which} h does not pass", flush=True)


def main() -> None:
    """Run the stage that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stage", choices=["accuracy", "timing"])
    parser.add_argument("--surface", help="the real spine, in µm")
    parser.add_argument("--study", nargs="+", help="by default, all")
    parser.add_argument("--code", nargs="+", choices=CODES, default=CODES)
    parser.add_argument("--again", action="store_true", help="forget these codes' entries first")
    given = parser.parse_args()
    if given.stage == "timing":
        timing(given.surface, given.study)
        return
    for study in studies(given.surface, given.study):
        for code in given.code:
            if given.again:
                _store(study, code, {})
            accuracy(study, code)


if __name__ == "__main__":
    main()
