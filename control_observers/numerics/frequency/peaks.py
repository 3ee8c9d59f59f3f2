"""The size of a matrix, plain or structured, and its peak over frequency."""

import math
from collections.abc import Callable

import numpy as np
import slycot
from scipy.optimize import minimize_scalar

from ..dense import Array

#: Bounds on mu that are this close have met.
MET = 1e-5
#: The scaling is optimised at no more frequencies than this; the rest keep their upper bounds.
MOST_OPTIMISED = 12
#: This many local maxima are refined, if they reach this fraction of the highest on the grid.
MOST_REFINED = 4
CONTENDER = 0.95
#: A maximum whose neighbours differ from it by less than this fraction needs no refining.
FLAT = 1e-9
#: A maximum is located to this fraction of its interval, and so its height to the square of that.
LOCATION_TOLERANCE = 1e-4
MOST_PARABOLAS = 40
#: Osborne's balancing makes this many sweeps. A squared norm counts as at least the next, so that
#: a triangular matrix can be balanced too.
BALANCING_SWEEPS = 5
LEAST_SQUARED_NORM = 1e-40


def peak(grid: Array, sizes: Array, size_at: Callable[[float], Array | float]) -> float:
    """Refine the highest local maxima. ``sizes`` may have a last entry for the end of the axis."""
    best = float(sizes.max())
    sizes = sizes[: len(grid)]
    padded = np.concatenate([[0.0], sizes, [0.0]])
    tops = np.flatnonzero((sizes >= padded[:-2]) & (sizes >= padded[2:]))
    for k in tops[np.argsort(-sizes[tops])[:MOST_REFINED]]:
        flat = np.ptp(sizes[max(k - 1, 0) : k + 2]) <= FLAT * best
        if sizes[k] > CONTENDER * best and not flat:
            around = grid[max(k - 1, 0) : k + 2]
            if len(around) == 3:
                top = _top(list(zip(around.tolist(), sizes[k - 1 : k + 2].tolist())), size_at)
            else:
                top = float(size_at(least_between(lambda w: -size_at(w), around[0], around[-1])))
            best = max(best, top)
    return best


def _top(points: list[tuple[float, float]], size_at: Callable[[float], Array | float]) -> float:
    """Return the maximum between three points, of which the middle is highest, by parabolas."""
    shortest = LOCATION_TOLERANCE * (points[2][0] - points[0][0])
    for _ in range(MOST_PARABOLAS):
        (a, size_a), (b, size_b), (c, size_c) = points
        left = (b - a) * (size_b - size_c)
        right = (c - b) * (size_b - size_a)
        if left + right <= 0 or c - a <= 4 * shortest:
            break
        vertex = b + ((c - b) * right - (b - a) * left) / (2 * (left + right))
        # A step that is too short tells nothing. A longer one into the wider side closes that in.
        if abs(vertex - b) < shortest:
            vertex = b + math.copysign(shortest, (c - b) - (b - a))
        points = sorted([*points, (vertex, float(size_at(vertex)))])
        middle = 1 if points[1][1] >= points[2][1] else 2
        points = points[middle - 1 : middle + 2]
    return points[1][1]


def least_between(function: Callable[[float], Array | float], start: float, stop: float) -> float:
    """Return where a function is least, to a small fraction of the interval."""

    def scaled(fraction: float) -> Array | float:
        return function(start + fraction * (stop - start))

    options = {"xatol": LOCATION_TOLERANCE}
    minimum = minimize_scalar(scaled, bounds=(0, 1), method="bounded", options=options)
    return start + minimum.x * (stop - start)


def gains(M: Array) -> Array:
    """Return the largest singular value of a matrix, or of each in a stack."""
    if M.shape[-2:] == (1, 1):
        return abs(M[..., 0, 0])
    return np.linalg.svd(M, compute_uv=False)[..., 0]


def structured_gain(M: Array) -> float:
    """Return the structured singular value, for an independent complex gain in each loop."""
    if len(M) == 1:
        return abs(M[0, 0])
    M = _balanced(M[None])[0]
    return float(gains(M * _best_scaling(M)))


def structured_gains(stack: Array) -> Array:
    """Return mu wherever it might be the peak, and a bound below that peak elsewhere."""
    if stack.shape[-1] == 1:
        return gains(stack)
    stack = _balanced(stack)
    bounds = gains(stack)
    best = 0.0
    if stack.shape[-1] <= 2:  # balancing is then the best scaling
        return bounds
    for _ in range(MOST_OPTIMISED):
        k = bounds.argmax()
        if bounds[k] <= best * (1 + 10 * MET):
            break
        # A scaling bounds mu at every frequency, and nearly meets it at those close by.
        bounds = np.minimum(bounds, gains(stack * _best_scaling(stack[k])))
        best = max(best, bounds[k])
    return bounds


def _best_scaling(M: Array) -> Array:
    """Return the factors, entry by entry, of the diagonal similarity that makes ``M`` least."""
    ones = np.ones(len(M), int)
    U, values, Vt = np.linalg.svd(M)
    # Phases that line the output up with the input give a lower bound. For two loops balancing
    # is already the best scaling.
    phases = np.exp(-1j * np.angle(U[:, 0] * Vt[0]))
    lower = max(abs(np.linalg.eigvals(matrix)).max() for matrix in (M, phases[:, None] * M))
    if len(M) == 2 or values[0] <= lower * (1 + MET):
        return np.ones(M.shape)
    d = slycot.ab13md(M, ones, 2 * ones)[1]
    scaling = d[:, None] / d
    return scaling if gains(M * scaling) < values[0] else np.ones(M.shape)


def _balanced(stack: Array) -> Array:
    """Apply the diagonal similarity that evens rows and columns, which leaves mu as it is."""
    stack = stack.copy()
    off_diagonal = 1 - np.eye(stack.shape[-1])
    for i in list(range(stack.shape[-1])) * BALANCING_SWEEPS:
        row = abs(stack[:, i]) ** 2 @ off_diagonal[i] + LEAST_SQUARED_NORM
        column = abs(stack[:, :, i]) ** 2 @ off_diagonal[i] + LEAST_SQUARED_NORM
        factor = (column / row)[:, None] ** 0.25
        stack[:, i] *= factor
        stack[:, :, i] /= factor
    return stack
