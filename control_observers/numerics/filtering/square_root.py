"""Linear algebra on square-root factors of covariances, for numbers and symbols alike.

A factor, or root, of ``P`` is any array ``U`` with ``U'U = P``; the Cholesky factor is the upper
triangular one. Each column belongs to a variable. An orthogonal transformation of the rows, such as
that of a QR factorisation, leaves the covariance as it is.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..dense import Array, covariance_factor, symmetric
from ..precision import DOUBLE, Precision
from ..staging import alike, is_nonzero, is_numeric, is_rolled, is_zero, program_of, span, writable


class Care(NamedTuple):
    """How to guard against round-off in a step.

    After a diffuse start or a long gap some rows of a factor are far larger than the rest, and
    their round-off would pass for an ordinary row. What cancels to within ``tolerance`` of its
    terms is then set to zero, and QR factorisations ``pivot``. An ordinary step has no tolerance.
    """

    tolerance: Any = None
    pivot: Any = True
    precision: Precision = DOUBLE


ORDINARY = Care()
#: LAPACK works on so many columns at a time.
BLOCK = 16
#: A Cholesky pivot whose square is below this share of its variance shows a singular covariance.
SINGULAR_PIVOT = 1e-12
#: A careful QR factorisation of so many columns needs no pivots, so it can be unrolled.
MOST_WITHOUT_PIVOTS = 2


def product(X: Array, Y: Array, care: Care) -> Array:
    """Return ``X Y``; with care, zero where its terms cancel to round-off."""
    Y = alike(Y, X)
    result = X @ Y
    if care.tolerance is None:
        return result
    guarded = np.where(abs(result) <= care.tolerance * (abs(X) @ abs(Y)), 0.0, result)
    if is_numeric(X) or is_rolled(X):
        return guarded
    # A single term cannot cancel, and unrolled code is the shorter for knowing that.
    return np.where(_may_be_nonzero(X) @ _may_be_nonzero(Y) > 1, guarded, result)


def triangularise(array: Array, care: Care = ORDINARY, states: range | None = None) -> Array:
    """Return the square ``R`` of a QR factorisation, so that ``R'R = array' array``.

    With care, the columns of the ``states``, by default all, are taken in order of size, and ``R``
    is triangular in that order. Their rounding never depends on the columns after them, so that
    smoothing leaves the filter's results as they are.
    """
    height, width = array.shape
    states = range(width) if states is None else states
    if care.tolerance is not None and (is_numeric(array) or is_rolled(array)):
        return _householder_with_pivots(array, states, care)
    if care.tolerance is not None:
        return _rotations_without_pivots(array, care)
    if not is_numeric(array):
        return _gram_schmidt(array, care.precision.tiny)
    if height == 0:
        return np.zeros((width, width))
    # Householder's method under a block of zeros equals modified Gram-Schmidt (Bjorck and Paige
    # 1992), so numbers and symbols agree even where a singular covariance has many factors.
    n = states.stop
    R, reflectors, factors, _ = lapack.dtpqrt(0, min(n, BLOCK), np.zeros((n, n)), array[:, :n])
    if n == width:
        return -R
    zeros = np.zeros((n, width - n))
    beside, left, _ = lapack.dtpmqrt(0, reflectors, factors, zeros, array[:, n:], trans="T")
    whole = np.zeros((width, width))
    whole[:n, :n] = -R
    whole[:n, n:] = -beside
    whole[n:, n:] = triangularise(left)
    return whole


def triangularise_bordered(
    r: Array, F: Array, U: Array, leading: int, care: Care
) -> tuple[Array, Array, Array]:
    """Return the blocks of the measurement update's post-array, ``S_root`` upper triangular::

        [ diag(r)  0 ]   QR   [ S_root  Lbar ]
        [   F      U ]   ->   [   0      V   ]

    If the ``leading`` columns of ``U`` are triangular, so are those of ``V``; the others are only
    carried along. For symbols, or with care, ``F`` must have one column.
    """
    if not is_numeric(U) or care.tolerance is not None:
        return _givens(r, F[:, 0], U, care)
    height, p = F.shape
    width = U.shape[1]
    array = np.zeros((p + height, p + width), order="F")
    array[:p, :p].flat[:: p + 1] = r
    array[p:, :p] = F
    array[p:, p:] = U
    left = array[:, : p + leading]
    carried = array[:, p + leading :]
    left[:], factors, _ = lapack.dgeqrfp(left, BLOCK * (p + leading), 1)
    if carried.size:
        reflectors = left[:, : len(factors)]
        carried[:] = lapack.dormqr("L", "T", reflectors, factors, carried, BLOCK * width)[0]
    left *= _upper(left.shape)
    return array[:p, :p], array[:p, p:], array[p:, p:]


def move_pivot_last(F: Array, U: Array, count: int, care: Care) -> None:
    """Of ``count`` rows of ``[F U]``, put last the one that a reading depends on most, in place.

    `triangularise_bordered` then takes it first. A large row that the reading hardly depends on
    would otherwise absorb the ordinary rows, and lose them in its round-off.
    """
    if not (is_numeric(U) or is_rolled(U)):
        # Unrolled symbols cannot be picked by a symbol, so each row in turn may change places.
        for i in range(count - 1):
            order = [count - 1, i]
            is_larger = abs(F[i, 0]) > abs(F[count - 1, 0])
            for rows in (F, U):
                rows[order[::-1]] = np.where(is_larger, rows[order], rows[order[::-1]])
        return
    last = count - 1
    is_last = np.arange(count) == last
    pivot = np.where(care.pivot, abs(F[:count, 0]), is_last * 1.0).argmax()
    for rows in (F, U):
        pivot_row = rows[pivot].copy()
        rows[pivot] = rows[last]
        rows[last] = pivot_row


def solve_transposed(S: Array, b: Array) -> Array:
    """Solve ``S' x = b`` for an upper triangular ``S``."""
    return b / S[0] if len(b) == 1 else lapack.dtrtrs(S, b, 0, 1)[0]


def solve_semidefinite(P: Array, b: Array, precision: Precision) -> Array:
    """Solve ``P x = b`` by Cholesky's method. An entry that depends on those before it is zero."""
    n = len(b)
    U = _cholesky(P, precision.round_off)
    pivots = np.where(U.diagonal() > 0, 1 / U.diagonal(), 0.0)
    z = writable(np.zeros(n), U)
    x = writable(np.zeros(n), U)
    for j in span(U, 0, n):
        z[j] = (b[j] - U[:, j] @ z) * pivots[j]
    for k in span(U, 0, n):
        j = n - 1 - k
        x[j] = (z[j] - U[j] @ x) * pivots[j]
    return x


def root(P: Array, precision: Precision = DOUBLE) -> Array:
    """Return an upper triangular (Cholesky) factor of a semidefinite matrix."""
    if not is_numeric(P):
        return _cholesky(P, precision.round_off)
    variances = P.diagonal()
    if np.count_nonzero(P) == np.count_nonzero(variances):
        return np.diag(np.sqrt(variances.clip(0)))
    return triangularise(covariance_factor(P).T)


def roots(stack: Array) -> Array:
    """Return a factor of each covariance in a stack: by Cholesky's method if none is singular."""
    try:
        lower = np.linalg.cholesky(stack)
        pivots = lower.diagonal(axis1=1, axis2=2)
        if (pivots**2 > SINGULAR_PIVOT * stack.diagonal(axis1=1, axis2=2)).all():
            return lower.swapaxes(1, 2)
    except np.linalg.LinAlgError:
        pass
    return covariance_factor(stack).swapaxes(1, 2)


def triangle(U: Array) -> Array:
    """Return the symbols of a factor that is known to be upper triangular."""
    return U if is_rolled(U) else np.where(np.tri(len(U), k=-1, dtype=bool), 0.0, U)


def is_triangular(U: Array) -> bool:
    """Tell whether a factor of numbers is upper triangular."""
    return not (U * (1 - _upper(U.shape))).any()


def gram(U: Array) -> Array:
    """Return the covariance ``U'U`` of a factor, or of each in a stack."""
    if U.ndim == 2:
        return U.T @ U
    return symmetric(np.ascontiguousarray(U.swapaxes(-1, -2)) @ U)


def variances(U: Array) -> Array:
    """Return the variance of each column's variable."""
    return (U * U).sum(axis=0) if len(U) else np.zeros(U.shape[1])


def standard_deviations_from_root(U: Array) -> Array:
    """Return the standard deviation of each column's variable."""
    return np.sqrt(variances(U))


def _difference(a: Array, b: Array, care: Care) -> Array:
    result = a - b
    if care.tolerance is None:
        return result
    if not (is_numeric(result) or is_rolled(result)):
        guarded = np.where(abs(result) <= care.tolerance * abs(b), 0.0, result)
        return np.where(_may_be_nonzero(a) * _may_be_nonzero(b) > 0, guarded, result)
    return np.where(abs(result) <= care.tolerance * abs(b), 0.0, result)


def _may_be_nonzero(array: Array) -> Array:
    """Return 0 for each entry of an unrolled array that is known to be zero, and 1 for the rest."""
    marks = [program_of(entry) is not None or entry != 0 for entry in array.flat]
    return np.array(marks, int).reshape(array.shape)


def _gram_schmidt(array: Array, tiny: float) -> Array:
    """Modified Gram-Schmidt, with the square root off the path from one column to the next."""
    columns = writable(array.T, array)
    width = array.shape[1]
    R = writable(np.zeros((width, width)), array)
    for j in span(array, 0, width):
        column = columns[j].copy()
        square = column @ column
        length = np.sqrt(square)
        R[j, j] = length
        top = _row_that_starts_at(j, columns, array)
        if top is None:
            reciprocal = 1 / (square + tiny)
            for k in span(array, j + 1, width):
                share = (column @ columns[k]) * reciprocal
                columns[k] -= share * column
                R[j, k] = share * length
            continue
        # Householder's reflection onto such a row uses that row up, so it never fills in.
        sign = np.sign(column[top])
        reciprocal = 1 / length
        beside = 1 / (length + abs(column[top]))
        for k in range(j + 1, width):
            R[j, k] = (column @ columns[k]) * reciprocal
            share = (R[j, k] + sign * columns[k, top]) * beside
            columns[k] -= share * column
            columns[k, top] = 0.0
    return R


def _row_that_starts_at(j: Any, columns: Array, array: Array) -> int | None:
    """Return a row of unrolled symbols that is known to be zero before column j, and not there."""
    if is_rolled(array):
        return None
    rows = (i for i, entry in enumerate(columns[j]) if is_nonzero(entry))
    return next((i for i in rows if is_zero(array[i, :j])), None)


def _householder_with_pivots(array: Array, pivoted: range, care: Care) -> Array:
    """Householder's method, with column and row pivots (Powell and Reid 1969).

    Each reflection is onto the largest row of its column. Gram-Schmidt has no such choice, and
    would leave a large row's round-off in the ordinary ones.
    """
    columns = writable(array.T, array)
    width = array.shape[1]
    R = writable(np.zeros((width, width)), array)
    if len(array) == 0:
        return R
    # Of the columns that are left, the one with the highest rank is next; of equals, the first.
    positions = np.arange(width)
    is_pivoted = np.isin(positions, pivoted)
    ranks = writable(np.where(positions < pivoted.start, np.inf, is_pivoted - 1.0), array)
    for j in span(array, 0, width):
        sizes = abs(columns).max(axis=1)
        k = (ranks + np.where(is_pivoted, sizes, 0.0) * care.pivot).argmax()
        ranks[k] = -np.inf
        top = abs(columns[k]).argmax()
        head = columns[k, top]
        # H = I - 2 v v' / v'v. With v scaled by the head, the square of a diffuse column is finite.
        v = columns[k] / np.where(head == 0, 1.0, head)
        length = np.sqrt(v @ v)
        v[top] += length
        shares = product(columns, v, care) / np.maximum(length * v[top], 1.0)
        columns[:] = _difference(columns, shares[:, None] * v, care)
        # That row is now used up, unless the column was zero.
        R[j] = -np.sign(head) * columns[:, top]
        columns[:, top] *= head == 0
        columns[k] = 0.0
    return R


def _rotations_without_pivots(array: Array, care: Care) -> Array:
    """QR by Givens rotations, which is short enough to unroll.

    A rotation keeps a large row's round-off out of an ordinary one, unless the large row is small
    in the leading column. What is lost then is negligible in its own column, and matters only to
    a combination of two later columns. So `MOST_WITHOUT_PIVOTS` columns need no pivots.
    """
    width = array.shape[1]
    assert width <= MOST_WITHOUT_PIVOTS
    tiny = care.precision.tiny
    rows = writable(array, array)
    R = writable(np.zeros((width, width)), array)
    for j in range(width):
        for row in rows[::-1, j:]:
            top = R[j, j:].copy()
            if is_zero(row[:1]):
                continue
            if is_zero(top):
                R[j, j:] = row
                row[:] = 0.0
                continue
            # [ cos  sin ] [ top ]   [ length  ... ]
            # [-sin  cos ] [ row ] = [   0     ... ]
            length = np.hypot(top[0], row[0])
            cos = (top[0] + tiny) / (length + tiny)
            sin = row[0] / (length + tiny)
            R[j, j:] = cos * top + sin * row
            R[j, j] = length
            row[:] = _difference(cos * row, sin * top, care)
    return R


def _givens(r: Array, f: Array, U: Array, care: Care) -> tuple[Array, Array, Array]:
    """Do as `triangularise_bordered` for one reading, by Givens rotations (Carlson 1973).

    Each row of ``[f U]`` is rotated into the top one. From the bottom up, a triangle stays one.
    """
    border = np.concatenate([r, f[::-1]])
    if care.tolerance is None:
        lengths = np.sqrt(np.add.accumulate(border * border))
    else:
        lengths = np.hypot.accumulate(border)
    divisors = lengths + care.precision.tiny
    V = writable(U, U)
    Lbar = writable(np.zeros(U.shape[1]), U)
    for k in span(U, 0, len(U)):
        cos = divisors[k] / divisors[k + 1]
        sin = border[k + 1] / divisors[k + 1]
        i = len(U) - 1 - k
        V[i] = _difference(cos * U[i], sin * Lbar, care)
        Lbar *= cos
        Lbar += sin * U[i]
    return lengths[-1:, None], Lbar[None], V


def _cholesky(P: Array, round_off: float) -> Array:
    """Cholesky's method, which gives a row of zeros where only round-off is left of a variance."""
    n = len(P)
    U = writable(np.zeros((n, n)), P)
    for j in span(P, 0, n):
        left = P[j] - U[:, j] @ U
        is_positive = left[j] > round_off * P[j, j]
        scale = np.where(is_positive, 1 / np.sqrt(left[j]), 0.0)
        for k in span(P, j, n):
            U[j, k] = scale * left[k]
    return U


@lru_cache(maxsize=32)
def _upper(shape: tuple[int, ...]) -> Array:
    return np.asfortranarray(np.triu(np.ones(shape)))
