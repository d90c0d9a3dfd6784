"""This module exports results for other programs: CSV tables, and VTK time series for ParaView.

A frame records where the molecules are at one time. An observable is a named sum of species. A
sweep's result has a further dimension for each parameter that was varied. `WHOLE_DOMAIN` is the
label of the whole domain among a result's regions.
"""

import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from crdme.analysis.observing import names
from crdme.errors import ModelError
from crdme.readers.access import PathLike, check_writable, replacing
from crdme.runs.results import files
from crdme.runs.results.frames import WHOLE_DOMAIN

if TYPE_CHECKING:
    import xarray as xr


def export(result: "xr.Dataset | PathLike", output: PathLike) -> None:
    """Write a result as a CSV table, or its frames as a VTK time series.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result, a selection from one, a refinement study, or the file of any of those.
    output : path
        The file to write, whose ending gives the format.

        .csv
            A row for each run and time, with a column for each species and observable, and for
            each of those in each region if the result has `region_counts`. Of a study, its table.
        .pvd
            The mean over runs of each recorded frame: molecules per voxel, and each membrane as a
            surface with molecules per area. The frames' files go in the folder `NAME_frames`.

    Raises
    ------
    ModelError
        If the ending is another, the file cannot be written, or the result does not hold what the
        format needs.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import crdme
    >>> model = crdme.Model(crdme.Box([1, 1]), [crdme.Species("A", diffusion=1, initial=5)])
    >>> result = crdme.simulate(model, times=[0], h=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     crdme.export(result, path := pathlib.Path(folder, "counts.csv"))
    ...     path.read_text().split()
    ['run,time,A', '0,0.0,5']
    """
    suffix = Path(output).suffix.lower()
    if suffix not in (".csv", ".pvd"):
        raise ModelError(f"{output}: the name must end in .csv, or in .pvd for a VTK time series")
    check_writable(output)
    with files.opened(result) as opened:
        if suffix == ".pvd":
            from crdme.files.vtk import write_series

            files.refuse_sweep(opened)
            write_series(opened, Path(output))
            return
        rows = _rows_of_counts(opened) if "counts" in opened else _rows_of_variables(opened)
        # The scratch file takes the place of `output` only once it is complete.
        with replacing(output) as scratch, open(scratch, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)


def _as_text(value: object) -> str:
    """Return a cell's text, with an apostrophe first if a spreadsheet would run it as a formula."""
    text = str(value)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@")) else text


def _heading(array: "xr.DataArray") -> str:
    """Return the heading of an array's column: its name, and its unit if it has one."""
    unit = array.attrs.get("units")
    return _as_text(f"{array.name} ({unit})" if unit else array.name)


def _rows_of_counts(result: "xr.Dataset") -> Iterator[Sequence[object]]:
    """Yield the headings, then a row for each point of a sweep, run and time.

    A row has the swept parameters' values, the run and the time. Then come the molecules of each
    species and observable in the whole domain, and the same for each region that was counted.
    """
    keys = [*files.swept_parameters(result), "run"]
    key_headings = [_heading(result[key]) for key in [*keys, "time"]]
    regions = result["region"].values.tolist() if "region_counts" in result else []
    species = names.species_names(result)
    headings = list(key_headings)
    blocks = []  # groups of neighbouring columns, each an array over (*keys, time, column)
    for region in [WHOLE_DOMAIN, *(name for name in regions if name != WHOLE_DOMAIN)]:
        is_whole = region == WHOLE_DOMAIN
        counts = result["counts"] if is_whole else result["region_counts"].sel(region=region)
        blocks.append(counts.transpose(*keys, "time", "species").to_numpy())
        columns = list(species)
        for name in names.observable_names(result):
            # It is None if the result does not hold enough to count this observable here.
            if (values := names.time_course(result, name, region)) is not None:
                blocks.append(values.transpose(*keys, "time").to_numpy()[..., None])
                columns.append(name)
        for name in columns:
            heading = _as_text(name if is_whole else f"{name} in {region}")
            # A species that is named "run", for example, must not repeat that column's heading.
            headings.append(f"{heading} (molecules)" if heading in key_headings else heading)
    yield headings
    times, labels = result["time"].values.tolist(), [result[key].values.tolist() for key in keys]
    for index in np.ndindex(blocks[0].shape[:-2]):
        key_values = [values[n] for values, n in zip(labels, index)]
        for time, *parts in zip(times, *(block[index].tolist() for block in blocks)):
            yield [*key_values, time, *(_count_cell(count) for part in parts for count in part)]


def _count_cell(count: float) -> float | str:
    """Return the cell for a count: with no ".0" if it is whole, and blank if it is NaN.

    A count is NaN at the times that its run did not reach.
    """
    if math.isnan(count):
        return ""
    return int(count) if count % 1 == 0 else count


def _rows_of_variables(result: "xr.Dataset") -> Iterator[Sequence[object]]:
    """Yield the headings and the rows of a result that has one dimension, and no counts.

    A refinement study is such a result, with a row for each mesh. The columns are the dimension's
    coordinate and each variable. A variable that is a single number is repeated in every row.
    """
    if len(result.dims) != 1:
        raise ModelError("this result holds no counts to export")
    arrays = [result[name] for name in [*result.dims, *result.data_vars]]
    yield [*map(_heading, arrays)]
    for row in zip(*(np.broadcast_to(array, arrays[0].shape).tolist() for array in arrays)):
        yield [_as_text(cell) if isinstance(cell, str) else cell for cell in row]
