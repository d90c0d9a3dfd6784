"""`discretize`, by which users put a model on a mesh to look at it."""

from crdme.accuracy import given_or_chosen_h
from crdme.discrete.discretization import Discretization
from crdme.discrete.system import System
from crdme.model.model import Model, resolved_of
from crdme.model.settings import run_arguments


def discretize(model: Model, h: object = None, *, rates: str | None = None) -> "System":
    """Put a model on a mesh, to look at its voxels and its rates.

    Parameters
    ----------
    model : Model
        The model.
    h : length or sequence of lengths, optional
        The largest width of a voxel, or one for each axis: a number in the model's unit of length,
        or text such as ``"10 nm"``. By default it is that of the model's ``[run]``. If there is
        none, one is chosen and printed. A well-mixed box is one voxel, whatever is given.
    rates : {"auto", "matched", "averaged"}, optional
        Which kernels are scaled so that the mesh gives their rate constants, as in `simulate`.
        ``"matched"`` scales all that can be, ``"averaged"`` none, and ``"auto"`` those given by
        ``k_on``, in 3D and on membranes. By default it is that of the model's ``[run]``, or
        ``"auto"``.

    Returns
    -------
    System
        The mesh and its rates.

    Raises
    ------
    ModelError
        If an argument cannot be used, or the mesh would not fit in memory.

    Examples
    --------
    >>> import crdme
    >>> model = crdme.Model(crdme.Box([40, 20]), [crdme.Species("A", diffusion=1, initial=5)])
    >>> crdme.discretize(model, h=10)
    <System of 4 x 2 voxels, each 10 x 10>
    """
    return System(on_mesh(model, h, rates))


def on_mesh(model: Model, h: object, rates: str | None) -> Discretization:
    """Put a model on a mesh, ready to be sampled.

    An argument that is None comes from the model's [run]. Failing that, an h is chosen and printed,
    and `rates` is "auto". The result is the internal form, which `System` wraps for users.
    """
    resolved = resolved_of(model)
    rates = run_arguments(resolved, rates=rates).rates or "auto"
    return Discretization(resolved, given_or_chosen_h(resolved, h, rates), rates=rates)
