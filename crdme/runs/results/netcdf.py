"""Writing netCDF-4, with the frames streamed, so that a full disk is an error and not a crash.

A *frame* is a snapshot of where a run's molecules are. A frame variable's first `leading` axes pick
the frame. One with `entries` is sparse, over (species, voxels), and any other has a row for each
molecule or track. `blank` fills a frame that its run did not reach. A *chunk* is a block that HDF5
compresses and stores as one.

The leading axes are (run, time), or just time in a mean over runs. `entries(run, frame)` returns a
sparse frame's flat indices and its amounts there, or None if the run did not reach that frame.
`frames()` yields each frame's (index in the variable, run, frame). `blocks()` yields (index in the
variable, dense array) for several consecutive frames at a time.
"""

import io
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import h5py
    import xarray as xr
    from _typeshed import ReadableBuffer, WriteableBuffer

    from crdme.runs.results.frames import FrameVariable

_CHUNK = 4096  # voxels; in a dilute frame most chunks this small are empty, and are not written
_ROWS = 2**16  # molecules or tracks in a chunk
_WORTH_COMPRESSING = 1000  # numbers in a variable; a smaller one would save next to nothing


class _FileThatHidesErrors(io.RawIOBase):
    """A file for HDF5 to write to, which never tells it that a write has failed.

    HDF5 crashes as it closes a file in which a write has failed. So the first failure is kept in
    `error` for the caller, and the writes from then on are held in memory, where reads find them.
    """

    def __init__(self, file: io.FileIO) -> None:
        self.file, self.position, self.size = file, 0, 0
        self.error: OSError | None = None
        self.held: list[tuple[int, bytes]] = []  # each write's offset in the file, and its data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Move the position, as in any file."""
        origin = {io.SEEK_SET: 0, io.SEEK_CUR: self.position, io.SEEK_END: self.size}[whence]
        self.position = origin + offset
        return self.position

    def write(self, buffer: "ReadableBuffer") -> int:
        """Write to the disk, or after a failure to memory, and report that all was written."""
        data, written = bytes(buffer), 0
        try:
            self.file.seek(self.position)
            while not self.error and written < len(data):
                written += self.file.write(data[written:])
        except OSError as error:
            self.error = error
        if self.error:
            self.held.append((self.position, data))
        self.size = max(self.size, self.seek(len(data), io.SEEK_CUR))
        return len(data)

    def readinto(self, buffer: "WriteableBuffer") -> int:
        """Read from the disk, with the writes that are held in memory laid over it."""
        target = memoryview(buffer).cast("B")
        start, end = self.position, self.position + len(target)
        self.file.seek(start)
        found = bytearray(self.file.read(end - start).ljust(end - start, b"\0"))
        for offset, data in self.held:
            if (low := max(offset, start)) < (high := min(offset + len(data), end)):
                found[low - start : high - start] = data[low - offset : high - offset]
        target[:], self.position = found, end
        return end - start

    def truncate(self, size: int | None = None) -> int:
        """Set the file's size, and keep any failure to do so."""
        self.size = self.position if size is None else size
        try:
            self.file.truncate(self.size)
        except OSError as error:
            self.error = self.error or error
        return self.size


def write(
    result: "xr.Dataset",
    path: Path,
    variables: Sequence["FrameVariable"],
    after_frames: Callable[[int], None],
) -> None:
    """Write a Dataset and its frame variables to a netCDF-4 file.

    `after_frames` is called with the number of frames written so far, and may raise to stop.
    """
    import h5py

    with open(path, "w+b", buffering=0) as disk:
        file, written = _FileThatHidesErrors(disk), 0
        _declare(result, file, variables)
        if variables and not file.error:
            with h5py.File(file, "r+") as hdf:
                for frames in chain.from_iterable(_fill(hdf[v.name], v) for v in variables):
                    if file.error:
                        break
                    written += frames
                    after_frames(written)
        if file.error:
            raise file.error


def _declare(
    result: "xr.Dataset", file: _FileThatHidesErrors, variables: Sequence["FrameVariable"]
) -> None:
    """Write the Dataset, and create its frame variables, which read as 0 until they are filled.

    Every numeric variable gets a checksum, from zlib or from Fletcher's filter.
    """
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    compressed, checksummed = {"zlib": True, "complevel": 1}, {"fletcher32": True}
    encoding = {
        name: compressed if variable.size > _WORTH_COMPRESSING else checksummed
        for name, variable in result.data_vars.items()
        if variable.ndim and variable.size and variable.dtype.kind in "if"  # integers or floats
    }
    with h5netcdf.File(file, "w") as root:
        result.dump_to_store(H5NetCDFStore(root, mode="w"), encoding=encoding)
        for variable in variables:
            for name, size in zip(variable.dims, variable.shape):
                if name not in root.dimensions:
                    root.dimensions[name] = size
            layout = {"chunks": _chunks(variable), "compression": "gzip", "compression_opts": 1}
            created = root.create_variable(variable.name, variable.dims, variable.dtype, **layout)
            created.attrs.update(variable.attributes)


def _chunks(variable: "FrameVariable") -> tuple[int, ...]:
    """Return the shape of a variable's chunks, of which none spans two frames.

    A chunk of voxels is of one species. It is as near to a cube as the grid allows, and divides
    each axis about evenly.
    """
    rows, *rest = variable.shape[variable.leading :]
    if not variable.entries:
        return (1,) * variable.leading + (min(rows, _ROWS), *rest)
    # Here `rest` is the grid's shape. `room` is the voxels left for the axes still to be cut.
    sides, room = list(rest), _CHUNK
    for axes_left, axis in zip(range(len(rest), 0, -1), np.argsort(rest)):  # the shortest first
        pieces = math.ceil(rest[axis] / round(room ** (1 / axes_left)))
        sides[axis] = math.ceil(rest[axis] / pieces)
        room //= sides[axis]
    return (1,) * (variable.leading + 1) + tuple(sides)


def _fill(dataset: "h5py.Dataset", variable: "FrameVariable") -> Iterator[int]:
    """Write a variable's frames, and yield as it goes how many more have been written."""
    voxels = math.prod(variable.shape[variable.leading + 1 :])  # if it is sparse
    if variable.entries and voxels > _CHUNK:  # so that a frame has chunks that may be skipped
        yield from _fill_occupied_chunks(dataset, variable)
        return
    for index, block in variable.blocks():
        dataset[index] = block
        yield len(block)


def _fill_occupied_chunks(dataset: "h5py.Dataset", variable: "FrameVariable") -> Iterator[int]:
    """Write only those chunks of sparse frames that hold a molecule, and yield 1 for each frame.

    A chunk that is never written reads as 0. A frame that its run did not reach is filled with
    `blank`.
    """
    assert variable.entries is not None
    shape, sides = variable.shape[variable.leading :], dataset.chunks[variable.leading :]
    chunk_grid = [math.ceil(size / side) for size, side in zip(shape, sides)]

    @lru_cache(maxsize=2 * _CHUNK)  # the chunks with a single molecule recur
    def compressed(places: tuple[int, ...], values: tuple[float, ...]) -> bytes:
        """Return a chunk with these values at these flat places, as the file stores it."""
        chunk = np.zeros(math.prod(sides), dataset.dtype)
        chunk[list(places)] = values
        return zlib.compress(chunk.data, 1)

    for index, run, frame in variable.frames():
        entries = variable.entries(run, frame)
        if entries is None:
            dataset[index] = variable.blank
        else:
            flat_indices, amounts = entries
            # Over (entry, axis): which chunk each entry is in, and where in that chunk.
            chunks, within = np.divmod(np.transpose(np.unravel_index(flat_indices, shape)), sides)
            chunk_numbers = np.asarray(np.ravel_multi_index(chunks.T, chunk_grid))
            # The entries are sorted by chunk, and `starts` has the first of each chunk's.
            order = np.argsort(chunk_numbers, kind="stable")
            starts = np.flatnonzero(np.diff(chunk_numbers[order], prepend=-1)).tolist()
            corners = (chunks[order[starts]] * sides).tolist()
            places = tuple(np.asarray(np.ravel_multi_index(within[order].T, sides)).tolist())
            values = tuple(amounts[order].tolist())
            for corner, start, end in zip(corners, starts, [*starts[1:], len(order)]):
                data = compressed(places[start:end], values[start:end])
                dataset.id.write_direct_chunk((*index, *corner), data)
        yield 1
