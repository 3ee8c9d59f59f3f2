"""Modes at ``s = 0`` that nothing depends on, such as the angle of a shaft under speed control."""

import numpy as np
from scipy import linalg

from ..numerics.dense import Array
from ..numerics.scaling import norm_balance, row_scale

#: A direction is in the null space if it leaves this much of rows that are scaled to 1.
NULL_TOLERANCE = 1e-12


def free_modes(A: Array, rows: Array, discrete: bool) -> tuple[Array, list[int]]:
    """Return ``V`` with ``A V = 0`` (``V``, if discrete) and ``rows V = 0``, and its main states.

    Each column is 1 at its own main state, and 0 at those of the others.
    """
    n = len(A)
    change = A - discrete * np.eye(n)
    scale = norm_balance(change)
    # A row of A is only as exact as it was before I was taken from it.
    sizes = row_scale(np.vstack([A, rows]) * scale)
    V = linalg.null_space(np.vstack([change, rows]) * scale / sizes, NULL_TOLERANCE)
    if V.size == 0:
        return V, []
    main = np.sort(linalg.qr(V.T, pivoting=True)[2][: V.shape[1]])
    V = V @ np.linalg.inv(V[main])
    V[abs(V) < NULL_TOLERANCE] = 0
    return V * scale[:, None] / scale[main], main.tolist()
