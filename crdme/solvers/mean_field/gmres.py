"""Restarted GMRES in single precision, for rough solutions in a few iterations.

Most solves here take one to three iterations. SciPy's `gmres` applies the matrix once more at the
end, to check its residual, and its sums depend on how many threads BLAS has. This one does
neither, so a run that is resumed elsewhere repeats exactly.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from lattice.compile.jit import entry, inline
from lattice.shapes.solids import Array

Vector = NDArray[np.float32]

# The iterations between restarts are as many as fit their basis in so many bytes, within bounds.
_BASIS_BYTES, _FEWEST_ITERATIONS, _MOST_ITERATIONS = 6e7, 5, 30
_MOST_RESTARTS = 10


def gmres(
    apply: Callable[[Vector, Vector], None], b: Vector, relative: float, absolute: float
) -> Vector:
    """Solve A x = b, for an A near the identity. `apply(v, out)` sets `out` to A v.

    It stops when the residual's norm is below `relative` × that of b, or below `absolute`. If b's
    own norm is at most `absolute`, b itself is returned, since x is then near b. If the restarts
    run out before it converges, every entry of the result is NaN.
    """
    size = _norm(b)
    if not size > absolute:  # written so, here and below, in order to stop at NaN too
        return b
    target = max(relative * size, absolute)
    most = min(max(int(_BASIS_BYTES / b.nbytes), _FEWEST_ITERATIONS), _MOST_ITERATIONS)
    basis, x, residual = np.empty((most + 1, len(b)), np.float32), np.zeros_like(b), b
    for _ in range(_MOST_RESTARTS):
        # The Hessenberg matrix is kept by columns, and made triangular by Givens rotations.
        columns, rotations = np.zeros((most, most + 1)), np.zeros((most, 2))
        projected = np.zeros(most + 1)
        projected[0] = size
        np.divide(residual, np.float32(size), out=basis[0])
        for k in range(most):
            apply(basis[k], basis[k + 1])
            _extend_basis(basis, k, columns[k], rotations, projected)
            if not abs(projected[k + 1]) > target:
                break
        _add_solution(basis, k + 1, columns, projected, x)
        if not abs(projected[k + 1]) > target:
            return x
        residual = np.empty_like(b)
        apply(x, residual)
        np.subtract(b, residual, out=residual)
        size = _norm(residual)
    return np.full_like(b, np.nan)


@inline
def _dot(a: Vector, b: Vector) -> float:
    """Return the scalar product. Four partial sums keep the processor's adders busy."""
    s0 = s1 = s2 = s3 = 0.0
    whole = len(a) - len(a) % 4
    for i in range(0, whole, 4):
        s0 += np.float64(a[i]) * b[i]
        s1 += np.float64(a[i + 1]) * b[i + 1]
        s2 += np.float64(a[i + 2]) * b[i + 2]
        s3 += np.float64(a[i + 3]) * b[i + 3]
    for i in range(whole, len(a)):
        s0 += np.float64(a[i]) * b[i]
    return s0 + s1 + s2 + s3


@inline
def _add_multiple(out: Vector, factor: float, vector: Vector) -> None:
    """Add factor × vector to `out`."""
    single = np.float32(factor)
    for i in range(len(out)):
        out[i] += single * vector[i]


@entry
def _norm(vector: Vector) -> float:
    """Return the Euclidean norm."""
    return math.sqrt(_dot(vector, vector))


@entry
def _extend_basis(basis: Vector, k: int, column: Array, rotations: Array, projected: Array) -> None:
    """Make basis[k + 1] orthonormal to the rows before it, as iteration k of GMRES.

    `column` gets column k of the Hessenberg matrix, rotated to be triangular. Row k of `rotations`
    gets the cosine and the sine of the new rotation. `projected` is the right-hand side under the
    same rotations. Its entry k + 1 is then the residual's norm, up to a sign.
    """
    new = basis[k + 1]
    for j in range(k + 1):
        column[j] = _dot(basis[j], new)
        _add_multiple(new, -column[j], basis[j])
    length = math.sqrt(_dot(new, new))
    if length > 0:
        for i in range(len(new)):
            new[i] *= np.float32(1 / length)
    for j in range(k):
        cosine, sine = rotations[j, 0], rotations[j, 1]
        upper, lower = column[j], column[j + 1]
        column[j], column[j + 1] = cosine * upper + sine * lower, cosine * lower - sine * upper
    diagonal = math.hypot(column[k], length)
    rotations[k, 0], rotations[k, 1] = column[k] / diagonal, length / diagonal
    column[k] = diagonal
    projected[k + 1] = -rotations[k, 1] * projected[k]
    projected[k] *= rotations[k, 0]


@entry
def _add_solution(basis: Vector, count: int, columns: Array, projected: Array, x: Vector) -> None:
    """Add to x the combination of the first `count` rows of `basis` that minimises the residual.

    Its coefficients solve the triangular system whose k-th column is `columns[k]`, and whose
    right-hand side is `projected`, which is overwritten.
    """
    for k in range(count - 1, -1, -1):
        projected[k] /= columns[k, k]
        for j in range(k):
            projected[j] -= columns[k, j] * projected[k]
        _add_multiple(x, projected[k], basis[k])
