"""Reads the MRC files of electron tomography, through mrcfile.

In the header, nx, ny and nz count columns, rows and sections, and mapc, mapr and maps say along
which axis of space each of those runs. cella holds the lengths of a cell in ångströms, and mx, my
and mz the voxels along it. `choice.chosen(path, key, count)` returns the index of the "channel" or
"frame" that the user chose, and refuses one that is not among the file's `count`. A stack of
volumes has one frame for each. `check_size` refuses an image that is too large, before its pixels
are read.
"""

import warnings

import numpy as np

from crdme.errors import ModelError
from crdme.readers.access import import_extra
from crdme.readers.images.picture import Choice, Picture, PixelSize, check_size

# IMOD marks its files with this number at byte 152 of the header. The next word holds flags,
# of which the lowest is set if bytes are signed.
_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 152


def read(path: str, choice: Choice) -> Picture:
    """Return a file's image or volume, with the size of its voxels."""
    mrcfile = import_extra("mrcfile", "geometry")
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")  # old programs leave out the format's mark, harmlessly
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            header = file.header
        check_size(path, [abs(int(header[side])) for side in ("nx", "ny", "nz")])
        with mrcfile.open(path, permissive=True) as file:
            pixels = file.data
    # In permissive mode mrcfile warns of data that it cannot read, and gives None for it.
    if pixels is None:
        raise ModelError(f"cannot read {path} as an MRC file: {remarks[-1].message}")

    choice.chosen(path, "channel", 1)  # the format has only one
    frame = choice.chosen(path, "frame", len(pixels) if pixels.ndim == 4 else 1)
    pixels = (pixels[frame] if pixels.ndim == 4 else pixels).T  # (column, row[, section])
    if pixels.ndim == 3:
        axes = [int(header[name]) for name in ("mapc", "mapr", "maps")]  # 1, 2 and 3 are x, y, z
        # If the header's axes are not valid, columns, rows and sections are taken as x, y and z.
        if sorted(axes) == [1, 2, 3]:
            pixels = pixels.transpose(np.argsort(axes))
        if pixels.shape[2] == 1:  # a single section is a flat image
            pixels = pixels[..., 0]
    if pixels.dtype == np.int8 and _has_unsigned_bytes(header):
        pixels = pixels.view(np.uint8)
    return Picture(
        path,
        np.array(pixels)[None],  # over (sample, x, y[, z]), with one sample to a pixel
        stored_size=_voxel_size(header, pixels.ndim),
        # Other programs may show a signed byte v below 0 as v + 256, and a label may be given so.
        unsigned_offset=256 if pixels.dtype == np.int8 else 0,
    )


def _has_unsigned_bytes(header: np.recarray) -> bool:
    """Return whether IMOD wrote the file with unsigned bytes. The standard's are signed."""
    # Both are 32-bit integers, of the same type and byte order as nx.
    stamp, flags = np.frombuffer(header.tobytes(), header.dtype["nx"], 2, _IMOD_STAMP_AT)
    return bool(stamp == _IMOD_STAMP and not flags & 1)


def _voxel_size(header: np.recarray, dim: int) -> PixelSize | None:
    """Return a voxel's first `dim` sides as text in nm, or None if the file has no scale.

    Programs write 0 or 1 Å where they know none. So it has no scale if any side is 0 or not finite,
    or if every side is exactly 1 Å.
    """
    lengths = [(float(header["cella"][axis]), int(header[f"m{axis}"])) for axis in "xyz"[:dim]]
    angstroms = [length / count if count else 0.0 for length, count in lengths]
    if not all(0 < side < np.inf for side in angstroms) or set(angstroms) == {1}:
        return None
    return tuple(f"{side / 10:.7g} nm" for side in angstroms)  # the file has seven digits
