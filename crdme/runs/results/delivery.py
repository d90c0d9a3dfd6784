"""Handing over a result: in memory, in its file, or with the error that kept it from there.

*Frames* are the recorded snapshots of where the molecules are. They come apart from the Dataset, as
variables that are read from the runs' store on demand. A variable's first `leading` axes pick one
frame. `checkpoint.ERRORS` are the errors of a full disk or a damaged store. Within
`deferred_interrupts`, Ctrl-C only sets the flag that it yields. `files.read` opens a result, and
reads its values only when they are used.
"""

import atexit
import contextlib
import math
import os
import shutil
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from crdme.errors import ModelError
from crdme.readers.access import PathLike
from crdme.runs import checkpoint
from crdme.runs.interrupts import Interrupted, deferred_interrupts
from crdme.runs.progress import progress_bar
from crdme.runs.results import files
from crdme.runs.results.frames import FrameVariable
from lattice import memory

if TYPE_CHECKING:
    import xarray as xr

_IN_MEMORY = 200_000_000  # bytes of recorded frames; more stay in a file


def with_frames(result: "xr.Dataset", frames: Sequence[FrameVariable]) -> "xr.Dataset":
    """Return a result with its recorded frames read into memory."""
    return result.assign({v.name: (v.dims, v.whole(), v.attributes) for v in frames})


def partial_path(output: PathLike) -> PathLike:
    """Return where a partial result goes: `output`, or NAME.partial.nc if that file exists."""
    return Path(output).with_suffix(".partial.nc") if os.path.exists(output) else output


def deliver(
    result: "xr.Dataset",
    frames: Sequence[FrameVariable],
    output: PathLike | None,
    progress: bool = False,
) -> "xr.Dataset":
    """Add its frames to a result, write it to `output` if there is one, and return it.

    Frames that are too large for memory stay in that file, or in a temporary one. Only while those
    are written does an interrupt cut the work short; any other is raised once the work is done.
    Whatever this raises has, as its `result`, as much as could be kept.
    """
    size = sum(variable.nbytes for variable in frames)
    small = size <= _IN_MEMORY and memory.fits(2 * size)  # with room for a copy
    kept = result  # the most complete result so far
    stop: Interrupted | ModelError
    with deferred_interrupts() as interrupted:
        was_interrupted = interrupted.is_set()
        interrupted.clear()  # an earlier Ctrl-C must not stop the writing; it is raised afterwards
        try:
            if small:
                kept = with_frames(result, frames)
                if output is not None:
                    files.write(result, output, frames)
            else:
                path = _temporary("result.nc", lasting=False) if output is None else output
                _write_until_interrupted(result, frames, path, progress, interrupted)
                kept = files.read(path)
            if not (was_interrupted or interrupted.is_set()):
                return kept
            stop = Interrupted(
                f"interrupted. The result is in {output}" if output else "interrupted"
            )
        except KeyboardInterrupt:
            stop = Interrupted("interrupted while the result was written")
            if output is not None:
                output = partial_path(output)
                files.write(result, output)
                stop = Interrupted(f"{stop}. It is in {output}, with no frames")
        except checkpoint.ERRORS as error:
            stop = ModelError(f"cannot read the recorded frames back: {error}")
        except MemoryError:
            stop = ModelError("out of memory while the result was written")
        except ModelError as error:
            stop = error
            if output is not None and (copy := _rescue(result, frames, Path(output).name)):
                stop = ModelError(f"{error}. The result is in {copy} instead")
                kept = kept if small else files.read(copy)
    stop.result = kept
    raise stop


def _write_until_interrupted(
    result: "xr.Dataset",
    frames: Sequence[FrameVariable],
    path: PathLike,
    progress: bool,
    interrupted: threading.Event,
) -> None:
    """Write a result with a progress bar, and raise KeyboardInterrupt once the flag is set."""
    total = sum(math.prod(variable.shape[: variable.leading]) for variable in frames)
    with progress_bar(f"writing {total:,} frames", total, progress) as show:

        def after_frames(written: int) -> None:
            """Move the bar, and stop if the user has asked to."""
            show(written)
            if interrupted.is_set():
                raise KeyboardInterrupt

        files.write(result, path, frames, after_frames)


def _temporary(name: str, lasting: bool) -> Path:
    """Return a path in a new temporary folder, which is removed at exit unless it is `lasting`."""
    try:
        folder = tempfile.mkdtemp(prefix="crdme-")
    except OSError as error:
        raise ModelError(f"cannot write a temporary file for the frames: {error}") from None
    if not lasting:
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder) / name


def _rescue(result: "xr.Dataset", frames: Sequence[FrameVariable], name: str) -> Path | None:
    """Try to write a result to the temporary folder, which is often on another disk.

    Returns the path of the file, which is called `name`, or None if this fails too.
    """
    with contextlib.suppress(ModelError):
        path = _temporary(name, lasting=True)
        try:
            files.write(result, path, frames)
        finally:
            if not path.exists():
                path.parent.rmdir()
        return path
    return None
