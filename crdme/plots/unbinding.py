"""The picture of a reaction's unbinding rate over space, from an audit.

An *audit* is the test of a model's detailed balance on a mesh. Its unbinding map is the rate at
which one complex parts, in each voxel; that is NaN where no complex can be.
"""

import numpy as np

from crdme.analysis.auditing import Audit, discretization_of
from crdme.drawing.canvas import Canvas
from crdme.plots.selection import axis_label
from crdme.plots.views import View


def unbinding(audit: Audit, reaction: int, axis: str, at: float | None) -> Canvas:
    """Draw a reaction's rate of unbinding in one layer of voxels, with the walls' outlines.

    `reaction` is its number in the model. The layer lies across `axis` at the coordinate `at`, by
    default in the middle. A flat domain is drawn whole.
    """
    rates, system = audit.unbinding_map(reaction), discretization_of(audit)
    grid, mesh = system.grid, system.mesh
    sides = zip(grid.origin, grid.size, grid.shape)
    edges = [np.linspace(low, low + size, voxels + 1) for low, size, voxels in sides]
    # `unit(1, 0)` names the model's unit of length¹ × time⁰.
    view = View.along(edges, system.resolved.scope.unit(1, 0), axis, at, sliced=True)
    figure, (axes,) = view.panels(1)
    # The outlines are drawn from each voxel's share in each space: the domain, and each region.
    fractions = [mesh.fractions(space) for space in range(len(mesh.spaces))]
    image = view.draw(axes, view.flatten(rates.to_numpy()), fractions, view.description)
    image.set_clim(0, None)
    bar = figure.colorbar(image, ax=axes, shrink=0.85)
    bar.set_label(axis_label(rates, rates.attrs["long_name"]), parse_math=False)
    return figure
