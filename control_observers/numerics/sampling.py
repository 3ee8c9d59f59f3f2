"""Exact zero-order-hold and first-order-hold discretisation, for one step or a whole stack of them.

Each quantity is summed as a Taylor series over a short step, then doubled up to the full
one. Unlike Van Loan's block exponential this never forms ``exp(-A h)``, which overflows on a
stiff plant; and a stack of steps costs a few matrix products.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .dense import Array, symmetric
from .scaling import balanced_norm, norm_balance
from .staging import alike, repeat, rolled, span, writable

#: Over a step with ``|A| h <= 1/2``, the series is exact to round-off after this many terms.
TERMS = 16


def held_input_maps(A: Array, B: Array, steps: Array) -> tuple[Array, Array, Array]:
    """Return stacks ``Phi, Hold, Ramp`` with ``x(h) = Phi x + Hold u(0) + Ramp (u(h) - u(0))``."""
    scale, A, short, doublings = _prepare(A, steps)
    powers = _powers(A)
    driven = powers @ (B / scale[:, None])
    change = _series(powers[1:], short, first=1)
    hold = _series(driven, short, first=1)
    ramp = _series(driven, short, first=2) / short[:, None, None]
    for level in range(doublings.max()):
        at = _still_doubling(doublings, level)
        E = change[at]
        ramp[at] += (E @ ramp[at] + hold[at]) / 2
        hold[at] = _over_two(E, hold[at])
        change[at] = _over_two(E, E)
    rows = scale[:, None]
    return np.eye(len(A)) + change * (rows / scale), hold * rows, ramp * rows


def sampled_noise(A: Array, Q: Array, steps: Array) -> Array:
    """Return the stack of integrals of ``exp(A t) Q exp(A' t)`` from 0 to each step."""
    scale, A, short, doublings = _prepare(A, steps)
    outer = scale * scale[:, None]
    derivatives = [Q / outer]
    # The last state of a chain of n integrators first gets variance in term 2 n - 1.
    for _ in range(TERMS + min(2 * len(A), 24)):
        product = A @ derivatives[-1]
        derivatives.append(product + product.T)
    noise = _series(np.array(derivatives), short, first=1)
    change = _series(_powers(A)[1:], short, first=1)
    for level in range(doublings.max()):
        at = _still_doubling(doublings, level)
        E = change[at]
        noise[at] = _noise_over_two(E, noise[at])
        change[at] = _over_two(E, E)
    return symmetric(noise) * outer


def sampled_at(
    A: Array, matrices: Callable[[Array], tuple[Array, Array, Array]], step: Any, like: Array
) -> tuple[Array, Array, Array]:
    """Return ``Phi - I``, ``Hold`` and the sampled noise for one step whose length is a symbol.

    The series is summed term by term, so that firmware needs no table of its terms. The results
    are arrays of the kind of ``like``. ``matrices`` gives ``A``, ``B`` and ``Q`` as arrays of any
    such kind.
    """
    n = len(A)
    rate = 2 * max(balanced_norm(A), balanced_norm(A.T))
    # For chains of integrators the series ends by itself, and is exact for any step.
    nonzero = next((k for k in range(1, n + 1) if not np.linalg.matrix_power(A != 0, k).any()), 0)
    if nonzero:
        count = 2 * nonzero - 1
        h = step
        doublings = 0
        work = like
    else:
        count = TERMS + min(2 * n, 24)
        work = rolled(like)
        h, doublings = repeat(lambda s: (s[0] / 2, s[1] + 1), (step, 0), lambda s: s[0] * rate > 1)
    A, B, Q = matrices(work)
    AB = np.concatenate([A, B], axis=1)
    A = alike(A, work)
    term = writable(AB * h, work)
    noise_term = writable(Q * h, work)
    total = writable(term, work)
    noise = writable(noise_term, work)
    reciprocals = alike(1 / np.arange(1.0, count + 1), work)
    for k in span(work, 1, count):
        term[:] = A @ term * (h * reciprocals[k])
        product = A @ noise_term
        noise_term[:] = (product + product.T) * (h * reciprocals[k])
        total += term
        noise += noise_term

    def doubled(state: tuple[Any, ...]) -> tuple[Any, ...]:
        total, noise, left = state
        return _over_two(total[:, :n], total), _noise_over_two(total[:, :n], noise), left - 1

    if not nonzero:
        total, noise, _ = repeat(doubled, (total, noise, doublings), lambda state: state[2] > 0)
    return alike(total[:, :n], like), alike(total[:, n:], like), alike(noise, like)


def _over_two(E: Array, effect: Array) -> Array:
    """Return the effect of something constant over two steps, given ``E = Phi - I`` for one."""
    return 2 * effect + E @ effect


def _noise_over_two(E: Array, noise: Array) -> Array:
    Phi = np.eye(E.shape[-1]) + E
    return noise + Phi @ noise @ (Phi.T if Phi.ndim == 2 else Phi.swapaxes(1, 2))


def _prepare(A: Array, steps: Array) -> tuple[Array, Array, Array, Array]:
    """Balance ``A``, and halve each step until the series converges fast."""
    scale = norm_balance(A)
    A = A * (scale / scale[:, None])
    rate = max(abs(A).sum(axis=0).max(initial=0.0), abs(A).sum(axis=1).max(initial=0.0))
    doublings = np.frexp(2 * rate * steps)[1].clip(0)
    return scale, A, np.ldexp(steps, -doublings), doublings


def _powers(A: Array) -> Array:
    powers = [np.eye(len(A))]
    for _ in range(TERMS):
        powers.append(powers[-1] @ A)
    return np.array(powers)


def _series(terms: Array, steps: Array, first: int) -> Array:
    """Return the sum of ``terms[k] h^(k + first) / (k + first)!`` for each step ``h``."""
    orders = range(first, first + len(terms))
    factorials = np.array([float(math.factorial(order)) for order in orders])
    weights = np.vander(steps, orders.stop, increasing=True)[:, first:] / factorials
    return (weights @ terms.reshape(len(terms), -1)).reshape(len(steps), *terms.shape[1:])


def _still_doubling(doublings: Array, level: int) -> Array | slice:
    return slice(None) if level < doublings.min() else doublings > level
