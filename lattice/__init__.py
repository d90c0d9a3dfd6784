"""Space to rates: shapes, voxel meshes, hop rates, kernels and their voxel integrals."""
