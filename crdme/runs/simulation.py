"""`simulate`: one model, by any method, to one result."""

from collections.abc import Collection, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING

from crdme.errors import ModelError
from crdme.methods import Family, family_of
from crdme.model.model import Model, resolved_of
from crdme.model.parsing.base import Quantities, Quantity
from crdme.readers.access import PathLike
from crdme.runs.interrupts import deferred_interrupts
from crdme.runs.mean_field import solve_call
from crdme.runs.planning.dispatch import request_of
from crdme.runs.planning.meshes import warn_of_coarse_mesh
from crdme.runs.planning.options import DaskClient, Options
from crdme.runs.results.delivery import deliver
from crdme.runs.study import run_all

if TYPE_CHECKING:
    import xarray as xr


def simulate(
    model: Model,
    t_end: Quantity | None = None,
    *,
    h: Quantity | Quantities | None = None,
    times: Quantities | None = None,
    runs: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    rates: str | None = None,
    continuous: Sequence[str] | None = None,
    dt: Quantity | None = None,
    record: bool | Quantities | None = None,
    record_mean: bool = False,
    by_region: bool = False,
    track: Collection[str] | None = None,
    workers: int | None = None,
    progress: bool = False,
    executor: Executor | DaskClient | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60.0,
    output: PathLike | None = None,
) -> "xr.Dataset":
    """Sample runs of a model on a mesh, by the convergent reaction-diffusion master equation.

    An argument that is left out comes from the model's ``[run]`` table, if that has it. Lengths and
    times are numbers in the model's units, or text such as ``"20 nm"``.

    Parameters
    ----------
    model : Model
        What to simulate.
    t_end : float or str, optional
        The time to run to. Molecules are counted at 101 even times from 0.
    h : float or str, or one for each axis, optional
        The largest width of a voxel. By default one is chosen, and printed with the reason.
    times : sequence of float or str, optional
        Increasing times to count at, in place of `t_end`.
    runs : int, optional
        The number of independent runs; by default 1.
    seed : int, optional
        Run i depends on the seed and on i alone. By default one is drawn, and stored in the result.
    method : str, optional
        ``"nrm"``, ``"thinning"`` and ``"pair-clock"`` sample the same process exactly, and
        ``"auto"``, the default, picks the fastest. ``"hybrid"`` treats abundant species as fields,
        which is far faster but loses their own noise. ``"mean-field"`` calls `mean_field`.
        Brownian dynamics is refused as an argument, but runs if the ``[run]`` table names it.
    rates : {"auto", "matched", "averaged"}, optional
        ``"matched"`` scales each kernel so that this mesh gives the particle model's rate constant,
        and ``"averaged"`` does not. The default, ``"auto"``, matches those given by ``k_on``,
        in 3D and on membranes.
    continuous : sequence of str, optional
        The species that the hybrid method treats as fields. By default they are chosen and printed.
    dt : float or str, optional
        The hybrid method's time between exchanges. By default it is chosen and printed.
    record : sequence of float or str, or bool, optional
        Times at which to keep the count in every voxel, or True for all the counted times.
    record_mean : bool, default False
        Keep only the mean over runs of those counts.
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
        A file to save progress to. The same call resumes from it, and a larger `runs` extends it.
    checkpoint_every : float, default 60
        The seconds between saves.
    output : str or path, optional
        A netCDF file to write the result to.

    Returns
    -------
    xarray.Dataset
        ``counts`` over (run, time, species), ``fired`` over (run, reaction, direction), and the
        model's ``observables``. The arguments above add ``region_counts``, ``voxel_counts`` or
        ``voxel_mean``, and ``tracks``.

    Raises
    ------
    ModelError
        If an argument is bad, or the method cannot simulate the model. If it is raised part-way,
        its ``result`` holds the runs that had finished, as does that of a KeyboardInterrupt.

    Warns
    -----
    MeshWarning
        If `h` is too coarse for some feature of the model.

    Examples
    --------
    >>> import crdme
    >>> model = crdme.load("examples/cube.toml")
    >>> result = crdme.simulate(model, t_end=0.01, h=5, runs=4, seed=1)
    >>> result["counts"].shape
    (4, 101, 3)
    >>> end = result["counts"].isel(time=-1)
    >>> (end.sel(species="A") + end.sel(species="C")).values
    array([125, 125, 125, 125])
    """
    # This gathers all the arguments but the model, by name.
    options = Options.of(locals())
    if method in ("bd", "bd-exact"):
        raise ModelError("method: for Brownian dynamics, call crdme.bd.simulate")
    return result_of(model, options)


def result_of(model: Model, options: Options) -> "xr.Dataset":
    """Simulate a model by whichever method the options name, and deliver the result.

    To deliver a result is to write it to `options.output`, if there is one, and return it. A method
    that the options leave out comes from the model's [run] table, and may be Brownian dynamics.

    The mean field is solved once. Its Dataset is complete, so `deliver` gets an empty list of the
    recorded snapshots that it would otherwise read from the runs' store. Any other method is
    sampled run by run, and `run_all` delivers its result.
    """
    resolved = resolved_of(model)
    if family_of(options.run(resolved).method) is not Family.MEAN_FIELD:
        request = request_of(resolved, options)
        warn_of_coarse_mesh([resolved], options)
        return run_all([request], options)
    warn_of_coarse_mesh([resolved], options)
    solution = solve_call(resolved, options)
    with deferred_interrupts():
        return deliver(solution.dataset(), [], options.output)
