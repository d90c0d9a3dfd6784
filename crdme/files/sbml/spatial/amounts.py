"""This module turns a species' starting formula into a mean concentration and a density.

A species' symbol is its id in a formula, which stands for an amount or a concentration. A domain
type is SBML's name for one kind of volume or membrane in the geometry. The model's key `density` is
only the start's relative shape in space.

`space.start` gives the symbols' values at time 0, and `space.places` the domain types' shapes and
measures. A measure is a volume, an area or a length, in m³, m² or m. Points are in the geometry's
own unit of length, which is `axes.unit.value` metres.
"""

import itertools

import numpy as np

from crdme.errors import ModelError
from crdme.files.networks import formulas
from crdme.files.networks.formulas import Tree
from crdme.files.networks.surfaces import membrane_pieces
from crdme.files.networks.tables import LARGEST, Table, quantity_text
from crdme.files.sbml.document import warn_about_file
from crdme.files.sbml.spatial.axes import QUADRATURE_POINTS, quadrature_points
from crdme.files.sbml.spatial.fields import Function, function_of
from crdme.files.sbml.spatial.space import Space
from crdme.model.parsing.quantities import Measure
from lattice.shapes.solids import Array

_NEGLIGIBLE = 1e-9  # of a density's peak


def density_per_concentration(space: Space, name: str) -> float:
    """Return the molecules per m³, m² or m when a species' concentration is 1."""
    compartment = space.document.compartment_of(name)
    space.places.domain_type_of(compartment)  # refuses a compartment that is not in the geometry
    # These are the molecules per unit of substance, and the compartment's units of size per
    # measure.
    return space.substance(name) * space.size_per_measure(compartment)


def density_per_symbol(space: Space, name: str) -> float:
    """Return the molecules per m³, m² or m when a species' symbol is 1.

    If the symbol is an amount, that is spread evenly over the species' compartment.
    """
    size = space.start.volume_of(name) if space.is_amount(space.document.species[name]) else 1
    return density_per_concentration(space, name) / size


def initial_of(space: Space, name: str, value: Tree, scale: float) -> Table:
    """Return the model's `initial` table for a value of a species' symbol.

    The value is a float or a formula of position. `scale` multiplies the molecules.
    """
    compartment = space.document.compartment_of(name)
    space.start.check_supported(value)
    density = density_per_symbol(space, name) * scale
    if value and not space.places.is_membrane(compartment):
        # This refuses an empty volume. It also stores the volume, so the model need not measure it.
        space.places.measure(space.places.domain_type_of(compartment))
    mean, table = (value, {}) if isinstance(value, float) else _mean_and_density(space, name, value)
    if not 0 <= mean < LARGEST:
        raise ModelError(f"its amount must be finite and non-negative, not {mean:g}")
    return table | {
        "concentration": quantity_text(Measure(mean * density, -space.dimension(compartment)))
    }


def _mean_and_density(space: Space, name: str, value: Tree) -> tuple[float, Table]:
    """Return a formula's mean over the species' compartment, and a table with its shape in space.

    The table has the one key `density`, or is empty if the mean is zero.
    """
    compartment = space.document.compartment_of(name)
    sample = _on_membrane if space.places.is_membrane(compartment) else _in_volume
    values, weights = sample(
        space, space.places.domain_type_of(compartment), function_of(value, space.coordinates)
    )
    is_negative = values.min(initial=0) < -_NEGLIGIBLE * values.max(initial=0)
    if is_negative or not (abs(values) < LARGEST).all():
        text = formulas.text_of(value)[:80]
        raise ModelError(f"its formula, {text}, is negative or has no value in part of its place")
    if not (mean := float(values @ weights)) > 0:
        warn_about_file(
            f"the formula for {name!r} is zero wherever it was tried, so it gives no molecules"
        )
        return 0.0, {}
    # The density is taken as 0 where the formula has no value, or is negative.
    return mean, {"density": function_of(value, space.coordinates, otherwise=0.0, least=0.0)}


def _in_volume(space: Space, domain_type: str, function: Function) -> tuple[Array, Array]:
    """Return a function's values at points of a volume, and weights that give its mean there.

    If the geometry is one image, `image_shape` has its pixels along each axis, and each of the
    volume's pixels is sampled evenly. In any other geometry, a function that is zero outside a
    small patch is sampled again within that patch, up to twice. The weights then add up to less
    than 1, since the zeros outside it are left out.
    """
    axes, shape = space.axes, space.places.shape(domain_type)
    volume = space.places.measure(domain_type) / axes.unit.value**axes.dim
    if pixels := space.domain_types.image_shape:
        # Each pixel is cut into this many parts along each axis, as far as a quarter of the usual
        # number of points allows.
        parts = max(int((QUADRATURE_POINTS / 4 / np.prod(pixels)) ** (1 / axes.dim)), 1)
        # The mask has a border of 2 pixels, so these are each pixel's low corner, in pixels.
        corners = np.argwhere(shape.mask) - 2  # type: ignore[attr-defined]
        offsets = (np.array(list(itertools.product(range(parts), repeat=axes.dim))) + 0.5) / parts
        points = axes.low + (corners[:, None] + offsets).reshape(-1, axes.dim) * axes.size / pixels
        return function(*points.T), np.full(len(points), 1 / len(points))
    low, high = axes.clipped_bounds(shape)
    for _ in range(3):
        points = quadrature_points(low, high)
        points = points[axes.contains(shape, points)]
        values, box = function(*points.T), float(np.prod(high - low))
        is_negligible = abs(values) <= _NEGLIGIBLE * abs(values).max(initial=0)  # NaN is not
        if not len(nonzero := points[~is_negligible]):
            break
        # The patch is the box around those points, widened by four spacings of the samples.
        margin = 4 * (high - low) / QUADRATURE_POINTS ** (1 / axes.dim)
        low = np.maximum(nonzero.min(axis=0) - margin, low)
        high = np.minimum(nonzero.max(axis=0) + margin, high)
        if np.prod(high - low) > box / 8:  # it is too large for another pass to gain much
            break
    return values, np.full(len(values), box / QUADRATURE_POINTS / volume)


def _on_membrane(space: Space, domain_type: str, function: Function) -> tuple[Array, Array]:
    """Return a function's values on small pieces of a membrane, and their shares of its area."""
    name = space.places.membrane(domain_type)
    space.places.measure(domain_type)  # refuses an empty one
    # A surface needs fewer points than a volume. A piece's vector is its area times its normal.
    centres, area_vectors = membrane_pieces(
        space.places.geometry_model(), name, QUADRATURE_POINTS / 8
    )
    areas = np.sqrt(np.einsum("ij,ij->i", area_vectors, area_vectors))
    return function(*centres.T), areas / areas.sum()
