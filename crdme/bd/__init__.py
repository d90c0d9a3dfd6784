"""The continuous particle model, by Brownian dynamics. The public name is `simulate`.

It shares the model, the result and the shape of the walls with the lattice, and none of its rates.
"""

from crdme.bd.simulation import simulate

__all__ = ["simulate"]
