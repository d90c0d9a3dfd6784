"""numba's plumbing: flags, the cache, and state passed by reference."""
