"""Membranes: the true surface of a solid, cut into cells by the voxels."""

from lattice.mesh.membranes.surface import area_of

__all__ = ["area_of"]
