"""Defines the shapes that are read from a file: images and surfaces.

A label is a pixel value, or a colour, that marks part of a segmented image. A solid is the
geometric object from which a mesh is cut. In a validator, `info.data` holds the earlier fields that
were valid, and `info.context` is None unless the shape is being validated within a model.

`_solid` is called only on a shape that was validated within a model, where its lengths have become
numbers in the model's unit.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from crdme.errors import ModelError
from crdme.model.parsing.base import (
    FilePath,
    Length,
    Point,
    Quantities,
    Quantity,
    Spacing,
    as_list,
    signature_only,
)
from crdme.model.schema.simple_shapes import ShapePart, check_same_axes
from crdme.readers import images, surfaces
from lattice.shapes import solids


def _python_int(value: object) -> object:
    """Return a numpy integer as Python's, and anything else as it is."""
    return value.item() if isinstance(value, np.integer) else value


File = Annotated[str, BeforeValidator(lambda v: str(v) if isinstance(v, Path) else v)]
Index = Annotated[int, Field(strict=True, ge=0), BeforeValidator(_python_int)]


def picture_of(fields: Mapping[str, object]) -> images.Picture:
    """Read the image that an Image's fields name. They need not have been validated.

    A channel or a frame that is not an integer is ignored, since validation reports it. Labels that
    are colours tell the reader that an axis which might hold colours does.
    """
    labels = as_list(fields.get("labels"))
    by_colour = any(isinstance(v, str) for v in (labels if isinstance(labels, list) else [labels]))
    indices = [_python_int(fields.get(key)) for key in ("channel", "frame")]
    channel, frame = (index if isinstance(index, int) else None for index in indices)
    return images.read(str(fields.get("file")), images.Choice(channel, frame, by_colour))


class Image(ShapePart):
    """Describe the pixels of a segmented image that hold given labels.

    Columns run along x, rows along y, and pages along z.

    Parameters
    ----------
    file : str or path
        A TIFF, PNG, NRRD, MRC or .npy file.
    labels : int, str or list, optional
        The pixel values, or colours such as "#ff0000", that are inside. By default all are but
        the background.
    pixel_size : quantity or list of quantities, optional
        A pixel's length, or one for each axis. By default it is read from the file.
    origin : list of quantities, optional
        The image's lowest corner. By default it is 0 on every axis.
    channel, frame : int, optional
        The part of a hyperstack to read, counting from 0.
    shape : str, default "image"
        The shape's name in a model file.

    Raises
    ------
    ModelError
        If the file cannot be read, or no pixel has the labels.

    Examples
    --------
    >>> import crdme, numpy, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     numpy.save(file := pathlib.Path(folder, "cell.npy"), [[0, 1], [2, 2]])
    ...     crdme.Image(file, labels=2, pixel_size="0.1 um").labels
    (2,)
    """

    # The order matters: the file's pixel size depends on the fields before `pixel_size`.
    shape: Literal["image"] = "image"
    file: File
    channel: Index | None = None
    frame: Index | None = None
    labels: tuple[images.Label, ...] | None = None
    pixel_size: Spacing = Field(None, validate_default=True)
    origin: Point | None = None

    @signature_only
    def __init__(
        self,
        file: FilePath,
        *,
        labels: float | str | Iterable[float | str] | None = None,
        pixel_size: Quantity | Quantities | None = None,
        origin: Quantities | None = None,
        channel: int | None = None,
        frame: int | None = None,
        shape: Literal["image"] = "image",
    ) -> None: ...

    @field_validator("labels", mode="before")
    @classmethod
    def _list_of_labels(cls, value: object) -> list[images.Label] | None:
        """Check one label or several, and return them as a list."""
        if (value := as_list(value)) is None:
            return None
        return [images.label(v) for v in (value if isinstance(value, list) else [value])]

    @field_serializer("labels", when_used="json-unless-none")
    def _colours_as_numbers(self, labels: tuple[images.Label, ...]) -> list[images.Label]:
        """Write the labels for the JSON that identifies a model.

        In an image that is `coloured`, with some visible pixel that is not grey, a pixel's number
        is its colour. There "#rrggbb" becomes the number 0xRRGGBB, which picks the same pixels.
        """
        coloured = picture_of(vars(self)).coloured
        return [int(v[1:], 16) if coloured and isinstance(v, str) else v for v in labels]

    @field_validator("pixel_size", mode="before")
    @classmethod
    def _size_from_file(cls, value: object, info: ValidationInfo) -> object:
        """Take the pixel size from the file, if none is given and the image is in a model."""
        all_valid = {"shape", "file", "channel", "frame", "labels"} <= info.data.keys()
        if value is not None or info.context is None or not all_valid:
            return value
        if (stored := picture_of(info.data).pixel_size) is None:
            raise ModelError("is required, since the file does not give one for every axis")
        return stored

    @model_validator(mode="after")
    def _readable(self) -> Self:
        """Check that the image can be read, and that some of its pixels have the labels.

        `origin`, and `pixel_size` if it is a list, must have one entry for each of its axes.
        """
        sizes = self.pixel_size if isinstance(self.pixel_size, tuple) else None
        mask = picture_of(vars(self)).mask(self.labels)
        check_same_axes(image=mask.shape, pixel_size=sizes, origin=self.origin)
        return self

    def _solid(self) -> solids.Shape:
        """Return the chosen pixels as a solid."""
        from lattice.shapes.pixels import Pixels

        mask = picture_of(vars(self)).mask(self.labels)
        origin = np.array(self.origin or [0.0] * mask.ndim)
        return Pixels(mask, np.ones(mask.ndim) * self.pixel_size, origin)


class Surface(ShapePart):
    """Describe the inside of a closed surface in a file.

    Parameters
    ----------
    file : str or path
        An STL, OBJ, PLY or OFF file.
    scale : quantity, default 1
        The length of the file's unit. By default it is the model's length unit.
    shape : str, default "surface"
        The shape's name in a model file.

    Raises
    ------
    ModelError
        If the file cannot be read, or its surface is not closed.

    Examples
    --------
    >>> import crdme, pathlib, tempfile
    >>> rows = ["v 0 0 0", "v 1 0 0", "v 0 1 0", "v 0 0 1"]
    >>> rows += ["f 1 3 2", "f 1 2 4", "f 2 3 4", "f 1 4 3"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "tetrahedron.obj")
    ...     _ = file.write_text(chr(10).join(rows))
    ...     crdme.Surface(file, scale="1 um").scale
    '1 um'
    """

    shape: Literal["surface"] = "surface"
    file: File
    scale: Length = Field(1, validate_default=True)

    @signature_only
    def __init__(
        self, file: FilePath, *, scale: Quantity = 1, shape: Literal["surface"] = "surface"
    ) -> None: ...

    @field_validator("file")
    @classmethod
    def _closed(cls, file: str) -> str:
        """Check that the file holds a closed surface."""
        surfaces.read(file)
        return file

    def _solid(self) -> solids.Shape:
        """Return as a solid what is enclosed by the file's shells, its separate closed surfaces."""
        from lattice.shapes.shells import enclosed

        return enclosed([shell * self.scale for shell in surfaces.read(self.file)])
