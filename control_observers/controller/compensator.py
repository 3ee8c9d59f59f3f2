"""A linear system ``K`` from the tracking error to the input, such as a PID.

It is split into its integrators, which are those of any law and so have anti-windup, and the rest::

    K(s) = Ki / s + C (s I - A)^-1 B + D          with Ki / (z - 1) in discrete time
"""

from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np
from scipy import linalg

from ..arguments.values import as_array
from ..display.text import named as listed
from ..model.realisation import realised
from ..model.systems import Timebase, describe_timebase, timebase, timebases_agree
from ..numerics.dense import Array, eigenvalues
from ..numerics.interconnection import Matrices, balanced
from ..numerics.poles import stability_margin
from ..numerics.staging import named, product, section
from ..observer.dynamics import Declare

#: A pole is an integrator within this distance of z = 1, or this fraction of the fastest of s = 0.
INTEGRATOR = 1e-9
#: A term below this fraction of those beside it is what rounding left of zero.
ROUND_OFF = 1e-9

#: The matrices, and what C code says of each.
MEANINGS = {
    "A_minus_I": "controller.K less its integrators: A - I",
    "B": "controller.K less its integrators: B",
    "C": "controller.K less its integrators: C",
    "D": "controller.K: its direct gain D",
    "at_rest": "from a constant r - y to where the state of controller.K comes to rest",
}


@dataclass(frozen=True)
class Compensator:
    """``K`` without its integrators. Its input ``e = r - y`` has the first entries of ``r``."""

    sensors: list[int]  #: positions among the observer's sensors
    A_minus_I: Array  #: or in continuous time ``A``
    B: Array
    C: Array
    D: Array
    at_rest: Array

    def output(self, xk: Array, e: Array) -> Array:
        """Return its part of the control."""
        section("The rest of controller.K: C xk + D (r - y)", e)
        return named("from_K", product(self.C, xk) + self.D @ e, "u")

    def change(self, xk: Array, e: Array) -> Array:
        """Return the rate of its state, or the change in a sample."""
        section("The state of controller.K changes by (A - I) xk + B (r - y)", e)
        return product(self.A_minus_I, xk) + self.B @ e

    def with_constants(self, declare: Declare) -> "Compensator":
        """Return it with what ``declare`` gives for each matrix."""
        matrices: dict[str, Any] = {}
        for label, meaning in MEANINGS.items():
            matrices[label] = declare(f"K_{label}", getattr(self, label), meaning)
        return replace(self, **matrices)

    def can_wind_up(self, discrete: bool) -> bool:
        """Tell whether it has a mode that does not decay."""
        poles = eigenvalues(self.A_minus_I)
        tolerance = INTEGRATOR * (1.0 if discrete else abs(poles).max(initial=0.0))
        return bool((stability_margin(poles + discrete, discrete) <= tolerance).any())

    def whole(self, Ki: Array, integrated: list[int], discrete: bool) -> Matrices:
        """Return ``K`` with its integrators."""
        into_integrators = np.equal.outer(integrated, self.sensors).astype(float)
        A = linalg.block_diag(np.zeros((len(integrated),) * 2), self.A_minus_I)
        B = np.vstack([into_integrators, self.B])
        return A + discrete * np.eye(len(A)), B, np.hstack([Ki, self.C]), self.D.copy()


def is_system(K: Any) -> bool:
    """Tell whether ``K`` is one of python-control's systems."""
    return isinstance(K, ct.InputOutputSystem)


def as_state_space(K: Any) -> ct.StateSpace:
    """Check that a system ``K`` is linear and proper."""
    if not isinstance(K, ct.StateSpace | ct.TransferFunction):
        raise TypeError(
            f"K as a system must be a StateSpace or a TransferFunction, not a {type(K).__name__}."
        )
    return realised(K, "K") if isinstance(K, ct.TransferFunction) else K


def as_compensator(
    value: Any, sensors: list[int], labels: dict[str, list[str]], dt: Timebase
) -> tuple[Compensator, Array, list[int]]:
    """Check a system ``K``; return it without its integrators, their gain, and their sensors."""
    K = as_state_space(value)
    if K.nstates and not timebases_agree(timebase(K), dt):
        way = "Give dt= to sample the design, or design the observer for the period of K."
        if dt and not timebase(K):
            way = f"Sample it, with K.sample({float(dt):g}, 'tustin')."
        elif dt:
            way = "Sample the continuous K with the observer's period."
        raise ValueError(
            f"K is {describe_timebase(timebase(K))}, but the observer is "
            f"{describe_timebase(dt)}. {way}"
        )
    if (K.noutputs, K.ninputs) != (len(labels["u"]), len(sensors)):
        raise ct.ControlDimension(
            f"K has {K.ninputs} inputs and {K.noutputs} outputs. It must take r - y for the "
            f"{listed('sensor', labels['y'])}, and drive the {listed('input', labels['u'])}. "
            "Choose those with tracked= and actuators=."
        )
    A, B, C, D = (as_array(getattr(K, name), f"K.{name}") for name in "ABCD")
    columns = _order(K.input_labels, labels["y"], "u[")
    rows = _order(K.output_labels, labels["u"], "y[")
    shifted = (A - bool(dt) * np.eye(len(A)), B[:, columns], C[rows], D[rows][:, columns])
    Ki, (A, B, C, D) = _split(balanced(shifted), bool(dt))
    at_rest = -np.linalg.pinv(A) @ B if len(A) else B
    if len(A) == 1 and at_rest.any():  # it is then the filtered error, which can be scheduled
        size = at_rest.flat[abs(at_rest).argmax()]
        B, C, at_rest = B / size, C * size, at_rest / size
    used = np.flatnonzero(Ki.any(axis=0))
    return Compensator(sensors, A, B, C, D, at_rest), Ki[:, used], [sensors[k] for k in used]


def _order(own: list[str], labels: list[str], default: str) -> list[int]:
    """Return where each signal is among those of ``K``: by label if it has them all."""
    if set(own) == set(labels) and not own[0].startswith(default):
        return [own.index(label) for label in labels]
    return list(range(len(labels)))


def _split(system: Matrices, discrete: bool) -> tuple[Array, Matrices]:
    """Return ``Ki`` and the rest, for a system whose integrators are at zero.

    A double integrator, and one that several errors share, stay with the rest.
    """
    A, B, C, D = system
    none = np.zeros(D.shape), system
    if len(A) == 0:
        return none
    size = 1.0 if discrete else abs(A).max()
    T, Z, count = linalg.schur(A, sort=lambda re, im: np.hypot(re, im) <= INTEGRATOR * size)
    if count == 0 or abs(T[:count, :count]).max() > INTEGRATOR * size:
        return none
    # With T = [[0, T12], [0, T22]], the states z1 - X z2 for X T22 = T12 integrate alone.
    B1, B2 = np.vsplit(Z.T @ B, [count])
    C1, C2 = np.hsplit(C @ Z, [count])
    T22 = T[count:, count:]
    X = np.linalg.solve(T22.T, T[:count, count:].T).T
    Ki = C1 @ (B1 - X @ B2)
    # Rounding spreads over the modes, so judge each entry beside its row and its column.
    beside = np.minimum(abs(Ki).max(axis=0), abs(Ki).max(axis=1, keepdims=True))
    terms = np.outer(abs(C).max(axis=1), abs(B).max(axis=0))
    Ki = np.where(abs(Ki) > ROUND_OFF * np.maximum(beside, ROUND_OFF**0.5 * terms), Ki, 0.0)
    used = Ki[Ki.any(axis=1)][:, Ki.any(axis=0)]
    used = used / abs(used).max(axis=0, initial=0.0)
    if used.size and np.linalg.matrix_rank(used / abs(used).max(axis=1)[:, None]) < used.shape[1]:
        return none
    return Ki, (T22, B2, C2 + C1 @ X, D)
