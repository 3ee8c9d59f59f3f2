"""Join systems that are given by their four matrices."""

from typing import TypeAlias

import numpy as np
from scipy import linalg

from .dense import Array
from .scaling import norm_balance, power_of_two

Matrices: TypeAlias = tuple[Array, Array, Array, Array]


def static(D: Array) -> Matrices:
    """Return a gain as a system with no states."""
    return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D


def series(first: Matrices, second: Matrices) -> Matrices:
    """Return the system in which the first feeds the second."""
    A1, B1, C1, D1 = first
    A2, B2, C2, D2 = second
    A = np.block([[A1, np.zeros((len(A1), len(A2)))], [B2 @ C1, A2]])
    return A, np.vstack([B1, B2 @ D1]), np.hstack([D2 @ C1, C2]), D2 @ D1


def side_by_side(*systems: Matrices) -> Matrices:
    """Return some systems as one, with nothing between them."""
    A, B, C, D = (linalg.block_diag(*matrices) for matrices in zip(*systems))
    return A, B, C, D


def connected(system: Matrices, from_outputs: Array, from_outside: Array) -> Matrices:
    """Return the system whose inputs are ``from_outputs @ outputs + from_outside @ new inputs``."""
    A, B, C, D = system
    inputs = np.hstack([from_outputs @ C, from_outside])
    if (loop_gain := from_outputs @ D).any():
        inputs = np.linalg.solve(np.eye(len(loop_gain)) - loop_gain, inputs)
    from_state, from_new = np.hsplit(inputs, [len(A)])
    return A + B @ from_state, B @ from_new, C + D @ from_state, D @ from_new


def selected(system: Matrices, outputs: list[int], inputs: list[int], sign: float = 1) -> Matrices:
    """Return the part between some inputs and outputs, times a sign."""
    A, B, C, D = system
    # Adding zero leaves no negative zeros to be printed.
    return A, B[:, inputs], sign * C[outputs] + 0.0, sign * D[outputs][:, inputs] + 0.0


def balanced(system: Matrices) -> Matrices:
    """Scale the states by powers of two, so that rows and columns have like sizes.

    python-control turns a system into polynomials for its margins, and loses a badly scaled one.
    The input and the output take part as one more state, which evens a chain of systems too.
    """
    A, B, C, D = system
    n = len(A)
    if n == 0:
        return system
    square = np.zeros((n + 1, n + 1))
    square[:n, :n] = A - np.diag(A.diagonal())
    square[:n, n] = abs(B).max(axis=1, initial=0.0)
    square[n, :n] = abs(C).max(axis=0, initial=0.0)
    scale = norm_balance(square)
    scale = power_of_two(scale[:n] / scale[n])
    return A * (scale / scale[:, None]), B / scale[:, None], C * scale, D


def in_feedback(plant: Matrices, compensator: Matrices) -> Matrices:
    """Return the map from ``[c, v]`` to ``[u, y]``, with ``y = P (u + c)``, ``u = -C (y + v)``."""
    p, m = plant[3].shape
    # Side by side, the inputs are [u + c, y + v], and the outputs [y, -u].
    wires = np.block([[np.zeros((m, p)), -np.eye(m)], [np.eye(p), np.zeros((p, m))]])
    A, B, C, D = connected(side_by_side(plant, compensator), wires, np.eye(m + p))
    return A, B, wires @ C, wires @ D
