"""Reads numpy's .npy files, indexed [z, y, x]. Nothing is ever unpickled.

A `Picture` is indexed (sample, x, y[, z]), where a sample is one component of a pixel, such as its
red. `choice.chosen(path, key, 1)` refuses a "frame" or a "channel" other than the only one.
"""

import numpy as np

from crdme.errors import ModelError
from crdme.readers.images.picture import Choice, Picture, check_size, colour_picture


def read(path: str, choice: Choice) -> Picture:
    """Return the array in a file as a picture.

    A last axis of 3 or 4 holds colours if it is a fourth axis, or if it is a third and `choice`
    names a channel or is `by_colour`, which says that regions are labelled by their colours.
    Otherwise it is x. `check_size` refuses too many pixels before any are loaded.
    """
    if _holds_objects(path):
        raise ModelError(
            f"{path} holds pickled Python objects, as Cellpose's _seg.npy files do. Loading them "
            "could run code, so crdme does not. Export the masks as a TIFF or PNG file, or save "
            "the array of labels alone with numpy.save"
        )
    pixels = np.load(path, mmap_mode="r", allow_pickle=False)
    choice.chosen(path, "frame", 1)
    asked = choice.by_colour or choice.channel is not None
    if (pixels.ndim == 4 or (pixels.ndim == 3 and asked)) and pixels.shape[-1] in (3, 4):
        check_size(path, pixels.shape[:-1])
        return colour_picture(path, np.array(pixels).T, choice)
    check_size(path, pixels.shape)
    choice.chosen(path, "channel", 1)
    return Picture(path, np.array(pixels).T[None])


def _holds_objects(path: str) -> bool:
    """Return whether the file's header declares Python objects, which are stored as a pickle."""
    with open(path, "rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):  # the version of the format
            _shape, _order, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            _shape, _order, dtype = np.lib.format.read_array_header_2_0(file)
    return dtype.hasobject
