"""How much two plants differ, and how much one differs from itself at other points."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from ..numerics.dense import Array, eigenvalues
from ..numerics.scaling import NEGLIGIBLE_RATE, balanced_norm, power_of_two
from .nonlinear_plant import NonlinearModel
from .plant import LinearModel
from .realisation import RAY

#: A plant is probed at these distances from zero, since its units are not known.
PROBE_SIZES = (1.0, 3.0, 100.0, 0.01)
#: An entry of a numerical Jacobian is good to this fraction of itself, and this of its row.
JACOBIAN_RTOL = 1e-5
JACOBIAN_ROW_TOLERANCE = 1e-8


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
