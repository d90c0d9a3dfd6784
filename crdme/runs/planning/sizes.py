"""What ensembles will take in memory, counted before they run.

A *request* is an ensemble of runs of one model, planned and ready to run. A *frame* is a snapshot
of where a run's molecules are. A *step* is one direction of a reaction. *Tracks* are the paths of
chosen molecules. A *study* is a sweep or a mesh refinement, whose ensembles make one result.
"""

from crdme.errors import ModelError, refusals
from crdme.model.settings import MAX_COUNTS, available_cores
from crdme.runs.planning.request import Request
from lattice import memory

# Round limits that refuse a mistaken call at once. As floats they are 800 MB and 400 GB.
MAX_FRAME = 100_000_000  # numbers in one recorded frame
MAX_RECORDED = 50_000_000_000  # numbers in all of them

# Upper estimates, in bytes: of a molecule in a run under way, with the room that its arrays keep
# for growth and a frame's copy of it; of a run's bookkeeping; and of one step's tallies in a run.
_PER_MOLECULE, _PER_RUN, _PER_STEP = 200, 100, 24
_COPIES = 2.5  # of the counts, on their way to a file; merging a study's makes one more


def check(requests: list[Request], merged: bool, repeats: int = 1) -> None:
    """Refuse ensembles that are past the limits, or that the free memory cannot hold.

    If they are to be `merged` into one result, their frames are held in memory too. Each request
    stands for `repeats` like it.
    """
    results = result_bytes(requests, merged, repeats)
    largest = max(requests, key=lambda request: request.molecules)
    with refusals():
        memory.require(results, "holding the results", "Use fewer runs, times or frames")
        if largest.options.executor is None:
            what = f"a run of {largest.molecules:,} molecules"
            running = _PER_MOLECULE * largest.molecules
            memory.require(results + running, what, "Use a smaller domain")


def result_bytes(requests: list[Request], merged: bool, repeats: int = 1) -> float:
    """Return the bytes that some ensembles' results need in memory, and refuse any past a limit.

    `merged` and `repeats` are as in `check`. Frames count only if merged. Otherwise large ones are
    read from disk as they are needed.
    """
    frames = repeats * sum(map(_numbers_in_frames, requests))
    numbers = repeats * sum(map(_numbers_in_counts, requests))
    copies = _COPIES
    if merged:
        numbers, copies = numbers + frames, copies + 1
        if numbers > MAX_COUNTS:
            raise ModelError(
                f"the study's results have {numbers:,} numbers; the limit is {MAX_COUNTS:,}. "
                "Use fewer points, runs, times or frames"
            )
    tallies = sum(r.runs * (_PER_RUN + _PER_STEP * len(r.resolved.steps)) for r in requests)
    return repeats * tallies + 8 * copies * numbers  # 8 bytes to a number


def workers(requests: list[Request]) -> int:
    """Return how many runs to do at once: as many as were asked for, or as the memory can hold."""
    count = requests[0].run.workers or available_cores()
    each = _PER_MOLECULE * max(request.molecules for request in requests)
    if memory.fits(count * each):
        return count
    return max(int(memory.available() / each), 1)


def _numbers_in_counts(request: Request) -> int:
    """Count the numbers in an ensemble's counts, counts by region and observables."""
    resolved = request.resolved
    per_time = len(resolved.species) + len(resolved.observables)
    if request.regions:  # the whole domain is counted as one more region
        per_time += len(resolved.species) * (1 + len(resolved.regions))
    return request.runs * len(request.schedule.times) * per_time


def _numbers_in_frames(request: Request) -> int:
    """Count the numbers in an ensemble's frames and tracks, and refuse more than the limits."""
    resolved, frames = request.resolved, len(request.schedule.record)
    if request.mesh:
        per_frame = len(resolved.species) * request.mesh.grid.voxels
    else:
        per_frame = 4 * request.molecules  # a species and 3 coordinates each, if none are born
    if frames and per_frame > MAX_FRAME:
        advice = "Use a larger h" if request.mesh else "Use a smaller domain, or do not record"
        raise ModelError(
            f"record: one frame has {per_frame:,} numbers; the limit is {MAX_FRAME:,}. {advice}"
        )
    size = per_frame * frames * (1 if request.options.record_mean else request.runs)
    if request.tracks:
        size += frames * request.runs * resolved.dim * request.tracks.count
    if size > MAX_RECORDED:
        raise ModelError(
            f"record: that is {size:,} numbers in all; the limit is {MAX_RECORDED:,}. Record "
            "fewer times or runs, or only the mean over runs"
        )
    return size
