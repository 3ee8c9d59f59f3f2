"""A state-space realisation of a transfer function, which keeps its response and its poles.

`control.ss` drops cancelled poles, and where poles are widely spread it can move a slow one across
the axis. A companion form does neither, since its entries are the polynomials' coefficients.
"""

from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

import control as ct
import numpy as np
from scipy import linalg

from ..errors import warn
from ..numerics.dense import Array
from ..numerics.scaling import norm_balance, power_of_two, row_scale
from .systems import Matrices, state_space

#: Two roots are one if they differ by this fraction of their distance from s = 0 (z = 1).
#: Rounding splits a double root by about 1e-8.
SAME_ROOT = 1e-6
#: Poles this near are reduced together, since rounding splits a triple one by about 1e-5.
NEIGHBOURS = 1e-3
#: A pole with less damping than this is not stable.
UNDAMPED = 1e-8
#: A coefficient below this fraction of its terms is what rounding left of zero.
ROUND_OFF = 1e-14
#: A root this near s = 0, relative to the largest, is an integrator that a conversion has moved.
#: Real poles that are ten decades apart are still told apart.
INTEGRATOR = 3e-11
#: So is one this near z = 1. No one samples a billion times faster than a plant moves.
DISCRETE_INTEGRATOR = 1e-9
#: The Hankel matrix of a shared pole has a singular value for each copy. Below this it is spare.
SPARE_COPY = 1e-6
#: A realisation is right if its response is this near that of the polynomials.
SAME_RESPONSE = 1e-6
#: Responses are compared along this ray of the s plane, on which a pole is unlikely.
RAY = np.exp(1.3j)


class _Entry(NamedTuple):
    """One ratio of polynomials, with the rows and columns of the whole system."""

    matrices: Matrices
    #: Both are measured from s = 0 (z = 1), and those that are there but for rounding are zero.
    poles: Array
    zeros: Array


def realised(sys: ct.TransferFunction, name: str) -> ct.StateSpace:
    """Return a balanced realisation. A cancelled pole that is not stable is kept, with a warning.

    ``name`` is the argument's, for messages.
    """
    discrete = bool(sys.dt)
    shape = (sys.noutputs, sys.ninputs)
    entries = [_entry(sys, i, j, name) for i, j in np.ndindex(shape)]
    cancelled = _cancelled_poles(entries, discrete)
    if cancelled:
        pole = np.real_if_close(cancelled[0] + discrete).item()
        warn(
            f"A zero of {name} cancels its pole at {'z' if discrete else 's'} = {pole:.4g}, which "
            "is not stable. The pole is kept, and no feedback can move it. If it comes only from "
            "arithmetic on transfer functions, remove it with control.minreal."
        )
    matrices = entries[0].matrices if len(entries) == 1 else _joined(sys, entries, name)
    # States of the output's size suit the estimates, in physical units, that a loop joins to them.
    A, B, C, D = matrices
    size = power_of_two(abs(C).max()) if C.any() else 1.0
    labels = {"inputs": sys.input_labels, "outputs": sys.output_labels}
    system = state_space((A, B * size, C / size, D), sys.dt, **labels)
    system.name = sys.name
    return system


def _entry(sys: ct.TransferFunction, i: int, j: int, name: str) -> _Entry:
    num = np.trim_zeros(np.asarray(sys.num[i][j], float), "f")
    den = np.trim_zeros(np.asarray(sys.den[i][j], float), "f")
    if not np.isfinite([*num, *den]).all():
        raise ValueError(f"{name} has a coefficient that is NaN or infinite.")
    if len(num) > len(den):
        raise ValueError(
            f"{name} is improper: it has more zeros than poles. Filter the derivative, as in "
            "kd * s / (tau * s + 1)."
        )
    discrete = bool(sys.dt)
    poles = _roots(den, discrete)
    A, B, C, D = _companion(num, den, poles, discrete)
    row = np.eye(sys.noutputs)[:, [i]]
    column = np.eye(sys.ninputs)[[j]]
    return _Entry((A, B @ column, row @ C, row @ D @ column), poles, _roots(num, discrete))


def _roots(polynomial: Array, discrete: bool) -> Array:
    """Return the roots, less 1 if discrete."""
    if len(polynomial) < 2:
        return np.zeros(0, complex)
    if not discrete:
        roots = np.roots(polynomial).astype(complex)
        # Rounding moves integrators by up to its square root, but hardly moves their sum.
        round_off = INTEGRATOR * abs(roots).max()
        is_small = abs(roots) ** 2 <= ROUND_OFF * abs(roots).max() ** 2
        if abs(roots[is_small].sum()) <= round_off:
            roots[is_small] = 0
        roots[abs(roots) <= round_off] = 0
        return roots
    undelayed = np.trim_zeros(polynomial, "b")
    roots = np.roots(undelayed).astype(complex) - 1
    ones = np.ones(len(undelayed) - 1)
    is_zero = abs(_in_basis(undelayed, ones)) <= ROUND_OFF * _in_basis(abs(undelayed), ones)
    roots[np.argsort(abs(roots))[: is_zero.argmin()]] = 0
    roots[abs(roots) <= DISCRETE_INTEGRATOR] = 0
    return np.concatenate([roots, -np.ones(len(polynomial) - len(undelayed))])


def _in_basis(polynomial: Array, nodes: Array) -> Array:
    """Return ``a`` in ``a[0] + a[1] (z - nodes[0]) + a[2] (z - nodes[0]) (z - nodes[1]) + ...``."""
    padded = np.concatenate([np.zeros(len(nodes) + 1 - len(polynomial)), polynomial])
    if not nodes.any():
        return padded[::-1]
    # Synthetic division, in exact arithmetic since the terms nearly cancel.
    terms = [Fraction(value) for value in padded]
    for count, node in enumerate(nodes):
        for k in range(1, len(terms) - count if node else 0):
            terms[k] += terms[k - 1]
    return np.array([float(term) for term in terms[::-1]])


def _companion(num: Array, den: Array, poles: Array, discrete: bool) -> Matrices:
    """Return the controllable canonical form, balanced.

    Its states are a chain ``x[k+1] = (s - nodes[k]) x[k]``. A node is 1 for each discrete pole near
    z = 1 (the delta form), where powers of z would cancel. The others are 0.
    """
    n = len(poles)
    nodes = np.zeros(n)
    rates = np.sort(abs(poles))
    if discrete:
        delays = len(den) - len(np.trim_zeros(den, "b"))
        slow = rates[rates < 0.5]
        nodes[delays : delays + len(slow)] = 1
        rates = np.ones(n)
        rates[nodes == 1] = slow
    a = _in_basis(den, nodes) / den[0]
    b = _in_basis(num, nodes) / den[0]
    B = np.eye(n)[:, n - 1 :] if n else np.zeros((0, 1))
    A = np.eye(n, k=1) - B * a[:n]
    C = (b[:n] - b[n] * a[:n])[None]
    D = b[None, n:]
    if not n:
        return A, np.zeros((0, 1)), C, D

    # Each link of the chain gets the size of one pole. An integrator has none, and borrows one.
    if rates.any():
        rates[rates == 0] = rates[rates > 0].min()
    else:
        lowest = int((b != 0).argmax())
        rates[:] = abs(b[lowest]) ** (1 / (n - lowest)) if b[:n].any() else 1.0
    scale = power_of_two(np.cumprod([1, *rates[:-1]]))
    A, B, C, D = _balanced((A * scale / scale[:, None], B / scale[:, None], C * scale, D))
    return A + np.diag(nodes), B, C, D


def _balanced(matrices: Matrices) -> Matrices:
    """Even the rows and columns of ``A``, and then the sizes of ``B`` and ``C``."""
    A, B, C, D = matrices
    scale = norm_balance(A - np.diag(A.diagonal()))
    if B.any() and C.any():
        scale = scale * power_of_two(np.sqrt(abs(B.T / scale).max() / abs(C * scale).max()))
    return A * scale / scale[:, None], B / scale[:, None], C * scale, D


def _not_stable(poles: Array, discrete: bool) -> Array:
    # |1 + p|^2 - 1 = 2 Re p + |p|^2
    growth = poles.real + discrete * abs(poles) ** 2 / 2
    return poles[growth >= -UNDAMPED * abs(poles)]


def _count(roots: Array, root: complex, tolerance: float = SAME_ROOT) -> int:
    return int((abs(roots - root) <= tolerance * abs(root)).sum())


def _cancelled_poles(entries: list[_Entry], discrete: bool) -> list[complex]:
    """Return the poles that are not stable, and that zeros hide."""
    poles = _not_stable(np.concatenate([entry.poles for entry in entries]), discrete)
    if len(entries) == 1:
        return [pole for pole in poles if _count(entries[0].zeros, pole)]
    # Over a common denominator, a pole is cancelled in each entry that it has no part in.
    return [
        pole
        for pole in poles
        if all(_count(entry.zeros, pole) >= _count(entry.poles, pole) for entry in entries)
    ]


# Several inputs or outputs


def _joined(sys: ct.TransferFunction, entries: list[_Entry], name: str) -> Matrices:
    """Return the entries as one system, without spare copies of the poles that are not stable.

    No feedback could move such a copy, so every loop would seem unstable.
    """
    discrete = bool(sys.dt)
    poles = np.concatenate([entry.poles for entry in entries])
    exact = _parallel([entry.matrices for entry in entries])
    parts = [entry.matrices for entry in entries]
    merged = []
    remaining = _not_stable(poles, discrete)
    while len(remaining):
        pole = remaining[0]
        remaining = remaining[~_is_beside(remaining, pole)]
        counts = [int(_is_beside(entry.poles, pole).sum()) for entry in entries]
        if np.count_nonzero(counts) > 1:
            copies = []
            for k in np.flatnonzero(counts):
                copy, parts[k] = _split(parts[k], pole + discrete, counts[k])
                copies.append(copy)
            others = abs(poles - pole)[~_is_beside(poles, pole)]
            rate = abs(pole) or min(others, default=1.0)
            merged.append(_minimal(copies, pole.real + discrete, rate))
    own = _parallel([*parts, *merged])

    # python-control also merges the stable poles, so its realisation is better where it is right.
    with suppress(ValueError, ArithmeticError, NotImplementedError):
        minimal = ct.ss(sys)
        theirs = _balanced((minimal.A, minimal.B, minimal.C, minimal.D))
        if (
            len(theirs[0]) < len(own[0])
            and _same_response(theirs, exact, poles, discrete)
            and _same_unstable_poles(theirs[0], own[0], poles, discrete)
        ):
            return theirs
    if merged and not _same_response(own, exact, poles, discrete):
        warn(
            f"The entries of {name} share poles that are not stable, and merging them lost "
            f"accuracy. Pass {name} as a StateSpace."
        )
    return own


def _is_beside(poles: Array, pole: complex) -> Array:
    """Mark the neighbours of a pole and of its conjugate."""
    return np.minimum(abs(poles - pole), abs(poles.conj() - pole)) <= NEIGHBOURS * abs(pole)


def _parallel(parts: list[Matrices]) -> Matrices:
    A, B, C, D = zip(*parts)
    moving = [block for block in A if len(block)] or [np.zeros((0, 0))]
    return linalg.block_diag(*moving), np.vstack(B), np.hstack(C), np.sum(D, axis=0)


def _split(matrices: Matrices, pole: complex, count: int) -> tuple[Matrices, Matrices]:
    """Return the partial fraction of the ``count`` poles nearest to one, and the rest."""
    A, B, C, D = matrices
    if count == len(A):
        return (A, B, C, 0 * D), (A[:0, :0], B[:0], C[:, :0], D)

    def distance(real: Array, imag: Array) -> Array:
        return np.hypot(real - pole.real, abs(imag) - abs(pole.imag))

    poles = linalg.eigvals(A)
    radius = np.sort(distance(poles.real, poles.imag))[count - 1 : count + 1].mean()
    T, Z, k = linalg.schur(A, sort=lambda real, imag: distance(real, imag) < radius)
    # T11 X - X T22 = -T12 makes the Schur form block diagonal.
    X = linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
    B = Z.T @ B
    C = C @ Z
    near = (T[:k, :k], B[:k] - X @ B[k:], C[:, :k], 0 * D)
    return near, (T[k:, k:], B[k:], C[:, :k] @ X + C[:, k:], D)


def _minimal(copies: list[Matrices], centre: float, rate: float) -> Matrices:
    """Return the sum of partial fractions at one pole, by Ho and Kalman's method."""
    A, B, C, D = _parallel(copies)
    N = (A - centre * np.eye(len(A))) / rate
    powers = [np.linalg.matrix_power(N, k) for k in range(max(len(copy[0]) for copy in copies))]
    observability = np.vstack([C @ power for power in powers])
    controllability = np.hstack([power @ B for power in powers])
    # Each input and output is scaled by its own size, so that units do not decide the rank.
    sizes = np.max([abs(C @ power @ B) for power in powers], axis=0)
    rows = row_scale(sizes)
    columns = row_scale((sizes / rows).T)
    observability = observability / np.tile(rows, (len(powers), 1))
    controllability = controllability / np.tile(columns.T, len(powers))
    U, values, Vt = np.linalg.svd(observability @ controllability)
    rank = int((values > SPARE_COPY).sum())
    if not rank:
        return copies[0]  # a cancelled pole is kept
    root = np.sqrt(values[:rank])
    left = (U[:, :rank] / root).T @ observability
    right = controllability @ Vt[:rank].T / root
    A, B, C, D = _balanced((rate * left @ N @ right, left @ B, C @ right, D))
    return A + centre * np.eye(rank), B, C, D


def _same_response(first: Matrices, second: Matrices, poles: Array, discrete: bool) -> bool:
    """Compare two realisations at the speed of each pole."""

    def response(matrices: Matrices, point: complex) -> Array:
        A, B, C, D = matrices
        return C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D

    for rate in np.unique(power_of_two(abs(poles[poles != 0]))) if poles.any() else [1.0]:
        point = discrete + rate * RAY
        expected = response(second, point)
        rows = row_scale(expected)
        sizes = rows * row_scale((expected / rows).T).T
        if not (abs(response(first, point) - expected) <= SAME_RESPONSE * sizes).all():
            return False
    return True


def _same_unstable_poles(first: Array, second: Array, poles: Array, discrete: bool) -> bool:
    """Tell whether ``first`` has each pole that is not stable, no more often than ``second``."""

    def copies(A: Array, pole: complex) -> int:
        nearest = poles[abs(linalg.eigvals(A)[:, None] - discrete - poles).argmin(axis=1)]
        return _count(nearest, pole, NEIGHBOURS)

    unstable = _not_stable(poles, discrete)
    return all(0 < copies(first, pole) <= copies(second, pole) for pole in unstable)
