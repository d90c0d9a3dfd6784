"""Cells: a grid of voxels, cut by the solids."""
