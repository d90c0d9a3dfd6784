"""Brownian dynamics: the same model in continuous space, with no mesh."""

from collections.abc import Collection
from concurrent.futures import Executor
from typing import TYPE_CHECKING

from crdme.errors import ModelError, unknown
from crdme.model.model import Model
from crdme.model.parsing.base import Quantities, Quantity
from crdme.readers.access import PathLike
from crdme.runs.planning.options import DaskClient, Options
from crdme.runs.simulation import result_of

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["simulate"]

_METHODS = {"stepped": "bd", "exact": "bd-exact"}  # their names in the table of all methods


def simulate(
    model: Model,
    t_end: Quantity | None = None,
    *,
    dt: Quantity | None = None,
    times: Quantities | None = None,
    runs: int | None = None,
    seed: int | None = None,
    method: str = "stepped",
    record: bool | Quantities | None = None,
    by_region: bool = False,
    track: Collection[str] | None = None,
    workers: int | None = None,
    progress: bool = False,
    executor: Executor | DaskClient | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    output: PathLike | None = None,
) -> "xr.Dataset":
    """Sample the particle model that the lattice converges to, by Brownian dynamics.

    It shares no rates with the lattice, so it is an independent check of a lattice result. An
    argument that is left out comes from the model's ``[run]`` table, if that has it.

    Parameters
    ----------
    model : Model
        What to simulate.
    t_end : float or str, optional
        The time to run to, in the model's unit or as text such as ``"2 ms"``. Molecules are
        counted at 101 even times from 0.
    dt : float or str, optional
        The longest time step, which ``"stepped"`` requires. One that is too coarse gives a warning.
    times : sequence of float or str, optional
        Increasing times to count at, in place of `t_end`.
    runs : int, optional
        The number of independent runs; by default 1.
    seed : int, optional
        Run i depends on the seed and on i alone. By default one is drawn, and stored in the result.
    method : {"stepped", "exact"}, default "stepped"
        ``"exact"`` has no time step, and takes only boxes with Doi or Gaussian kernels.
    record : sequence of float or str, or bool, optional
        Times at which to keep every molecule's position, or True for all the counted times.
    by_region : bool, default False
        Also count the molecules in each of the model's regions.
    track : sequence of str, optional
        Species whose starting molecules to follow. It needs `record`.
    workers : int, optional
        The number of threads; by default one for each core.
    progress : bool, default False
        Show a progress bar on stderr.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to do the runs, in place of threads.
    checkpoint : str or path, optional
        A file to save progress to, and to resume from.
    checkpoint_every : float, default 60
        The seconds between saves.
    output : str or path, optional
        A netCDF file to write the result to.

    Returns
    -------
    xarray.Dataset
        As from `crdme.simulate`, but that `record` gives ``positions`` and ``molecule_species``.

    Raises
    ------
    ModelError
        If an argument is bad, or the method cannot simulate the model.

    Examples
    --------
    >>> import crdme
    >>> model = crdme.load("examples/cube.toml")
    >>> result = crdme.bd.simulate(model, times=[0, 1e-4], dt=1e-6, runs=2, seed=1)
    >>> result["counts"].sel(species="C", time=0).values
    array([125, 125])
    """
    arguments = dict(locals())
    if not isinstance(method, str) or method not in _METHODS:
        raise ModelError(unknown("method", method, _METHODS))
    if method == "exact" and dt is not None:
        raise ModelError('dt: the method "exact" has no time step')
    return result_of(model, Options.of(arguments, method=_METHODS[method]))
