"""Solve ``u = clip(v(u))``, where the estimate depends at once on the input that it decides.

That happens when the plant has feedthrough and the observer uses the latest measurement.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..errors import warn
from ..numerics.dense import Array, solve
from ..numerics.staging import named, program_of, repeat, section

#: With limits, each way that the actuators can saturate is tried, so there may be only so many.
MOST_COUPLED = 7
#: Newton's method takes at most this many steps, with differences of this relative size.
MOST_ITERATIONS = 40
DIFFERENCE = 1e-3
#: It has found a solution if what is left is this fraction of the input, and no longer shrinks.
SOLVED = 1e-5
#: It stops at once at this fraction, which is round-off.
CONVERGED = 1e-14
#: Where the input is zero, these stand for its size: in a difference, and in a residual.
LEAST_DIFFERENCE_SIZE = 1e-12
LEAST_RESIDUAL_SIZE = 1e-9
#: A way of saturating is the solution if it leaves this fraction of the terms.
EXACT = 1e-12
#: The loop is ill-posed if its gain has an eigenvalue this near to 1.
ILL_POSED = 1e-10

Window = tuple[Array, Array] | None
ADVICE = "Use a full-order observer in prediction form."
#: What the C code says of its repeated blocks.
TRIALS = (
    "An algebraic loop: xhat depends on u through D, and u on xhat. To solve it, the estimate and\n"
    "the control v are found above for a trial u, and below for a step in each input"
)


def solve_algebraic_loop(
    unsaturated: Callable[[Array], Array], guess: Array, window: Window, is_affine: bool
) -> Array:
    """Return the ``u`` that equals ``clip(v(u))``, on numbers or symbols; NaN if there is none."""
    v = unsaturated(guess)
    u = _clip(v, window)
    v_then = unsaturated(u)
    # Most loops turn out not to be closed: the feedthrough is zero, or it cancels.
    if all(a is b or (not (program_of(a) or program_of(b)) and a == b) for a, b in zip(v, v_then)):
        return u

    def newton(now: _Iterate) -> _Iterate:
        section(TRIALS, now.v)
        size = abs(now.u) + abs(now.v)
        if is_affine:  # any difference is exact, and a large one has the least round-off
            steps = 1 + size
        else:
            steps = DIFFERENCE * (size + DIFFERENCE * size.max() + LEAST_DIFFERENCE_SIZE)
        named("trial_step", steps, "u")
        unit = np.eye(len(steps))
        columns = [(unsaturated(now.u + h * e) - now.v) / h for h, e in zip(steps, unit)]
        section("Solve the algebraic loop: u = sat(v + dv_du (u - trial u))", now.v)
        gain = named("dv_du", np.stack(columns, axis=1), "u")
        u = named("solved", _solve_clipped(gain, now.v - gain @ now.u, window), "u")
        return iterate(u, unsaturated(u), now.residual, now.count + 1)

    def iterate(u: Array, v: Array, earlier: Any, count: Any) -> _Iterate:
        size = (abs(u) + abs(v)).max() + LEAST_RESIDUAL_SIZE
        return _Iterate(u, v, abs(_clip(v, window) - u).max() / size, earlier, count)

    def going(now: _Iterate) -> Any:
        can_improve = (now.residual > SOLVED) | (now.residual < now.earlier / 2)
        return can_improve & (now.residual > CONVERGED) & (now.count < MOST_ITERATIONS)

    first = iterate(u, v_then, np.inf, 0)
    if is_affine:
        return newton(first).u
    last = repeat(newton, first, going)
    return np.where(last.residual <= SOLVED, last.u, np.nan)


def solve_linear_loop(gain: Array, offset: Array, why: str) -> Array:
    """Solve ``u = gain u + offset`` with no limits, for matrices; or say ``why`` that cannot be."""
    if not gain.any():
        return offset
    # Eigenvalues, unlike singular values, do not depend on the units of the inputs.
    if abs(1 - np.linalg.eigvals(gain)).min() < ILL_POSED:
        raise ValueError(f"The algebraic loop has no solution, so the loop is ill-posed. {why}")
    return solve(np.eye(len(gain)) - gain, offset)


def check_limited_loop(gain: Array) -> None:
    """Warn if, with limits, a linear loop may have more than one solution."""
    m = len(gain)
    if not gain.any():
        return
    if m > MOST_COUPLED:
        raise ValueError(
            f"limits on more than {MOST_COUPLED} actuators need an estimate that does not depend "
            f"on u through D. {ADVICE}"
        )
    # The solution is unique if every principal minor of I - gain is positive.
    blocks = (np.ix_(rows, rows) for size in range(m) for rows in combinations(range(m), size + 1))
    if min(np.linalg.det((np.eye(m) - gain)[block]) for block in blocks) <= 0:
        warn(
            "The estimate depends so strongly on u, through the feedthrough D, that with limits "
            f"more than one input can meet its own demand. {ADVICE}"
        )


def solve_linear(A: Array, B: Array) -> Array:
    """Solve ``A X = B`` on numbers or symbols. If ``A`` is singular, ``X`` is not finite."""
    if program_of(A) is None and program_of(B) is None:
        try:
            return np.linalg.solve(np.asarray(A, float), np.asarray(B, float))
        except np.linalg.LinAlgError:
            return np.full(B.shape, np.nan)
    # Gauss-Jordan elimination with partial pivoting, which in C needs no library.
    n = len(A)
    rows = list(np.concatenate([A, B.reshape(n, -1)], axis=1))
    for k in range(n):
        for i in range(k + 1, n):
            swap = abs(rows[i][k]) > abs(rows[k][k])
            rows[k], rows[i] = np.where(swap, rows[i], rows[k]), np.where(swap, rows[k], rows[i])
        pivot_row = rows[k] / rows[k][k]
        rows = [pivot_row if i == k else row - row[k] * pivot_row for i, row in enumerate(rows)]
    return np.stack(rows)[:, n:].reshape(B.shape)


class _Iterate(NamedTuple):
    u: Array
    v: Array
    residual: Any
    earlier: Any  #: the residual of the iterate before
    count: Any


class _Search(NamedTuple):
    sides: Array  #: the next to try: for each actuator 0 if free, 1 if high and 2 if low
    best: Array
    residual: Any
    going: Any


def _solve_clipped(gain: Array, offset: Array, window: Window) -> Array:
    """Solve ``u = clip(gain u + offset)``, by trying each way that the actuators can saturate."""
    identity = np.eye(len(offset))
    if window is None:
        return solve_linear(identity - gain, offset)
    low, high = window

    def attempt(now: _Search) -> _Search:
        is_free = now.sides == 0
        matrix = identity - np.where(is_free[:, None], gain, 0.0)
        right = np.where(is_free, offset, np.where(now.sides == 1, high, low))
        u = _clip(solve_linear(matrix, right), window)
        residual = abs(_clip(gain @ u + offset, window) - u).max()
        is_better = residual < now.residual
        is_exact = is_better & (residual <= EXACT * (abs(offset) + abs(u)).max())
        # Count on in base three. The search ends when the count overflows.
        sides = now.sides.copy()
        carry = 1.0
        for i in range(len(sides)):
            digit = sides[i] + carry
            carry = (digit > 2) * 1.0
            sides[i] = digit - 3 * carry
        best = np.where(is_better, u, now.best)
        least = np.where(is_better, residual, now.residual)[()]
        return _Search(sides, best, least, (carry == 0) & np.logical_not(is_exact))

    with np.errstate(all="ignore"):
        first = _Search(np.zeros(len(offset)), _clip(offset, window), np.inf, True)
        return repeat(attempt, first, lambda now: now.going).best


def _clip(v: Array, window: Window) -> Array:
    return v if window is None else np.minimum(np.maximum(v, window[0]), window[1])
