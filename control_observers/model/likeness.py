"""How much two plants differ, and how much one differs from itself at other points."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..numerics.dense import Array, eigenvalues
from ..numerics.scaling import NEGLIGIBLE_RATE, balanced_norm, best_scale, power_of_two
from .nonlinear_plant import NonlinearModel
from .plant import LinearModel
from .realisation import RAY
from .systems import seconds_per_step

#: A plant is probed at these distances from zero, since its units are not known.
PROBE_SIZES = (1.0, 3.0, 100.0, 0.01)
#: An entry of a numerical Jacobian is good to this fraction of itself, and this of its row.
JACOBIAN_RTOL = 1e-5
JACOBIAN_ROW_TOLERANCE = 1e-8
#: Entries and responses that agree to this fraction are the same.
SAME = 1e-6
#: States that differ by this fraction are other quantities, unless wrong parameters explain it.
STATE_MISMATCH = 0.15
#: They do not if the plants are this many times more alike once the coordinates are left aside.
MUCH_MORE_ALIKE = 2.0
#: An entry below this fraction of its row, once balanced, is zero by the plant's structure.
STRUCTURAL_ZERO = 1e-9


def is_really_nonlinear(model: NonlinearModel) -> bool:
    """Tell whether a plant's Jacobian varies. One that is not defined everywhere is nonlinear."""
    if isinstance(model.update, np.ndarray):
        return False
    jacobians = [shared_block(linear) for linear in probed(model.unsampled)]
    if len(jacobians) < 2 * len(PROBE_SIZES):
        return True
    return any(jacobian_change(jacobians[0], other).any() for other in jacobians[1:])


def probed(model: NonlinearModel, sizes: Sequence[float] = PROBE_SIZES) -> Iterator[LinearModel]:
    """Yield a plant's linearisations on either side of zero, where it has them."""
    model = model.for_probing()
    n = len(model.states)
    # The numbers are arbitrary, and chosen to be no special points of a plant.
    direction = 0.6 + 0.4 * np.cos(2.4 * np.arange(n + len(model.inputs)))
    for size in sizes:
        for point in (size * direction, -size * direction):
            linear = None
            with suppress(ValueError), np.errstate(all="ignore"):
                linear = model.linearised(point[:n], point[n:])
            if linear is not None:
                yield linear


def jacobian_change(first: Array, second: Array) -> Array:
    """Return ``second - first``, with zeros where that is only the error of differencing."""
    size = np.maximum(abs(first), abs(second))
    error = JACOBIAN_RTOL * size + JACOBIAN_ROW_TOLERANCE * size.max(axis=1, keepdims=True)
    return np.where(abs(second - first) > error, second - first, 0.0)


def is_transformed(true: LinearModel, model: LinearModel, in_true: Array, in_model: Array) -> bool:
    """Tell whether other coordinates, more than wrong parameters, explain how two plants differ.

    The plants have the same inputs and outputs, and ``in_true`` and ``in_model`` pair their states.
    """
    n = len(in_model)
    scale = best_scale(model.A, model.C)[in_model]

    def balanced(plant: LinearModel, states: Array) -> Array:
        block = shared_block(plant, states)
        block[:n] /= scale[:, None]
        block[:, :n] *= scale
        return block

    true_block = balanced(true, in_true)
    block = balanced(model, in_model)
    if (abs(true_block - block) <= SAME * abs(block)).all():
        return False
    if _is_rescaled(true_block, block, n):
        return True

    # Other coordinates alter the states' responses, and leave the outputs and the poles alone.
    points = comparison_points(model)
    X_true, Y_true = responses(true, points)
    X, Y = responses(model, points)
    inside = mismatch(X_true[:, in_true], X[:, in_model], axis=(0, 2))
    outside = mismatch(Y_true, Y, axis=2)
    if true.nstates == model.nstates:
        factors = (points[:, None] - eigenvalues(true.A)) / (points[:, None] - eigenvalues(model.A))
        outside = max(outside, mismatch(factors.prod(axis=1)[:, None], np.ones((1, 1)), axis=1))
    if inside > SAME and outside < SAME * inside:
        return True
    # A state that barely responds changes much with a small error, so the matrices must too.
    in_matrices = max(mismatch(true_block, block, axis) for axis in (0, 1))
    if min(inside, in_matrices) < STATE_MISMATCH or inside < MUCH_MORE_ALIKE * outside:
        return False
    # Wrong parameters can do that too, but they keep the zeros and the signs of the equations.
    true_signs = _signs(balanced(unsampled(true), in_true))
    signs = _signs(balanced(unsampled(model), in_model))
    return bool(signs[:n, :n].all() or (true_signs != signs).any())


def _is_rescaled(true_block: Array, block: Array, n: int) -> bool:
    """Tell whether other units for the ``n`` states explain most of a difference."""
    rows, columns = np.nonzero(_signs(block))
    if not np.array_equal(_signs(true_block) != 0, _signs(block) != 0):
        return False
    # With x_true = exp(e) x, the logarithm of entry (i, j) grows by e[i] - e[j].
    logs = np.log(abs(true_block[rows, columns] / block[rows, columns]))
    incidence = np.eye(len(block), n)[rows] - np.eye(block.shape[1], n)[columns]
    e = np.linalg.lstsq(incidence, logs, None)[0]
    unexplained = np.linalg.norm(logs - incidence @ e)
    is_explained = MUCH_MORE_ALIKE**2 * unexplained < np.linalg.norm(logs)
    return bool(is_explained and abs(e).max() > STATE_MISMATCH)


def _signs(block: Array) -> Array:
    return np.sign(block) * (abs(block) > STRUCTURAL_ZERO * abs(block).max(axis=1, keepdims=True))


def unsampled(plant: LinearModel) -> LinearModel:
    """Undo a zero-order hold, as far as the plant came from one."""
    if not plant.discrete:
        return plant
    # [[A, B], [0, 0]] = logm([[Ad, Bd], [0, I]]) / dt
    n, m = plant.B.shape
    step = np.block([[plant.A, plant.B], [np.zeros((m, n)), np.eye(m)]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a mode that dies within a sample has no exact logarithm
        rates = linalg.logm(step).real / seconds_per_step(plant.dt)
    return replace(plant, A=rates[:n, :n], B=rates[:n, n:], dt=0)


def shared_block(plant: LinearModel, states: Array | slice = slice(None)) -> Array:
    """Return ``[[A, B], [C, D]]`` on some of the states, with ``A - I`` if discrete."""
    A = plant.A - plant.discrete * np.eye(plant.nstates)
    return np.block([[A[states][:, states], plant.B[states]], [plant.C[:, states], plant.D]])


def comparison_points(plant: LinearModel) -> Array:
    """Return values of ``s`` (``z``) at the speed of each pole, and clear of any resonance."""
    A = plant.A - plant.discrete * np.eye(plant.nstates)
    size = balanced_norm(A) or 1.0
    rates = abs(eigenvalues(A))
    rates = rates[rates > NEGLIGIBLE_RATE * size]
    return plant.discrete + RAY * np.unique(power_of_two(rates if len(rates) else np.array([size])))


def responses(plant: LinearModel, points: Array) -> tuple[Array, Array]:
    """Return ``X = (sI - A)^-1 B`` and ``Y = C X + D``, with a first index for the points."""
    X = np.linalg.solve(points[:, None, None] * np.eye(plant.nstates) - plant.A, plant.B[None])
    return X, plant.C @ X + plant.D


def mismatch(first: Array, second: Array, axis: int | tuple[int, int]) -> float:
    """Return the largest relative difference, with norms taken along some axes."""
    difference, *sizes = (np.linalg.norm(M, axis=axis) for M in (first - second, first, second))
    size = np.maximum(*sizes)
    return float((difference[size > 0] / size[size > 0]).max(initial=0.0))
