"""Contact kernels: their reactions, and the volume that they exclude."""
