"""Compensate a dead time by predicting the state to when the new input will act.

With a delay of ``d`` samples the plant is ``x[k+1] = A x[k] + B u[k-d]``. The observer is given the
input that acts, ``u[k-d]``, and the law acts on the prediction (Manitius and Olbrot, 1979)::

    xp = A^d xhat + A^(d-1) B u[k-d] + ... + B u[k-1]

That obeys ``xp[k+1] = A xp[k] + B u[k]``, the plant with no delay, but for the observer's
corrections. So the loop keeps its poles. A delay with a fraction of a sample begins with a shorter
step, under ``u[k-d-1]``.

The integrators are predicted too. They sum the error that is expected ``d`` samples on. They also
take what each correction of the estimate changes in the errors until then, which in the steady
state cancels the bias of the prediction. So they leave no offset, whatever the model lacks.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...model.plant import LinearModel
from ...numerics.dense import Array, split
from ...numerics.interconnection import Matrices
from ...numerics.sampling import held_input_maps
from ...numerics.staging import named, product, section
from ...observer.dynamics import Declare

#: The predictor's matrices, and what C code says of each.
MEANINGS = {
    "A_minus_I": "observer.plant.A - I",
    "B": "the columns of observer.plant.B for the actuators",
    "Bw": "its other columns",
    "C": "observer.plant.C",
    "B_late": "the part of B that acts after the delay's fraction of a sample",
    "from_estimate": "A to the power of the delay",
    "from_acting": "what the input that acts now adds to the prediction",
    "from_w": "what the other inputs add to it, if they stay as they are",
    "from_correction": "what a correction of the estimate adds to the errors over the delay",
}


class Transit(NamedTuple):
    """What the controller needs of the inputs that it has sent, and that are on their way."""

    acting: Array  #: the one that acts at this sample
    arriving: Array  #: ``u[k-d]``, which takes over after any fraction of a sample
    effect: Array  #: the sum in ``xp``


@dataclass(frozen=True)
class Predictor:
    """The model over a delay. ``pending`` is the vector ``[u[k-1], u[k-2], ...]``."""

    delay: float  #: in seconds
    whole: int  #: its whole samples
    kept: int  #: how many inputs are pending: one more, if there is a fraction
    A_minus_I: Array
    B: Array
    Bw: Array
    C: Array
    B_late: Array
    from_estimate: Array
    from_acting: Array
    from_w: Array
    from_correction: Array
    #: ``[B, A B, ...]``, which gives the `Transit`'s effect at once. C code repeats `carried`.
    from_pending: Array

    @classmethod
    def of(
        cls,
        model: LinearModel,
        continuous: LinearModel,
        actuators: list[int],
        integrated: list[int],
        delay: float,
        whole: int,
        fraction: float,
    ) -> "Predictor":
        """Return that of a discrete model. Only a ``fraction`` needs the ``continuous`` one."""
        n = model.nstates
        identity = np.eye(n)
        # Over the delay so far: the map of the state, of a held input, and the sum of the former.
        moved = identity
        held = np.zeros(model.B.shape)
        summed = np.zeros((n, n))
        late = np.zeros(model.B.shape)
        if fraction:
            steps = np.array([fraction, model.dt - fraction, model.dt])
            maps, integrals, _ = held_input_maps(continuous.A, identity, steps)
            moved = maps[0]
            held = integrals[0] @ continuous.B
            summed = np.linalg.solve(integrals[2], integrals[0])
            late = integrals[1] @ continuous.B
        first = held[:, actuators]
        columns = [model.B[:, actuators]]
        for _ in range(whole):
            summed = summed + moved
            moved = model.A @ moved
            held = model.A @ held + model.B
            first = model.A @ first
            columns.append(model.A @ columns[-1])
        return cls(
            delay,
            whole,
            whole + bool(fraction),
            A_minus_I=model.A - identity,
            B=model.B[:, actuators],
            Bw=np.delete(model.B, actuators, axis=1),
            C=model.C,
            B_late=late[:, actuators],
            from_estimate=moved,
            from_acting=first,
            from_w=np.delete(held, actuators, axis=1),
            from_correction=model.C[integrated] @ summed,
            from_pending=np.hstack(columns)[:, : whole * len(actuators)],
        )

    def with_constants(self, declare: Declare) -> "Predictor":
        """Return it with what ``declare`` gives for each matrix."""
        matrices: dict[str, Any] = {}
        for label, meaning in MEANINGS.items():
            matrices[label] = declare(f"delay_{label}", getattr(self, label), meaning)
        return replace(self, **matrices)

    # One sample. All is in deviations from the operating point.

    def transit(self, pending: Array) -> Transit:
        """Return what is needed of the pending inputs."""
        m = self.B.shape[1]
        in_whole_samples = pending[: self.whole * m]
        arriving = in_whole_samples[-m:] if self.whole else np.zeros(m)
        return Transit(pending[-m:], arriving, product(self.from_pending, in_whole_samples))

    def carried(self, effect: Array, u: Array) -> Array:
        """Return the effect of some pending inputs, with one more that is newer."""
        return effect + (product(self.A_minus_I, effect) + product(self.B, u))

    def predicted(self, xhat: Array, w: Array, transit: Transit) -> Array:
        """Return ``xp``."""
        section("Predict the state over the delay: xp = A^d xhat + the effect of u so far", xhat)
        xp = product(self.from_estimate, xhat) + transit.effect
        return named("xp", xp + self.from_acting @ transit.acting + self.from_w @ w, "x")

    def late_effect(self, u: Array, transit: Transit) -> Array:
        """Return what the plant's state gains as the input changes within the sample."""
        arriving = transit.arriving if self.whole else u
        return self.B_late @ named("step_in", arriving - transit.acting, "u")

    def expected(self, xhat: Array, u: Array, w: Array, transit: Transit) -> Array:
        """Return the next estimate, if the observer makes no correction."""
        section("The next estimate that the model expects, to tell the next correction by", xhat)
        change = product(self.A_minus_I, xhat) + self.B @ transit.acting + self.Bw @ w
        return named("next_expected", xhat + (change + self.late_effect(u, transit)), "x")

    # The pending inputs, for a linear system whose last inputs are the `Transit`

    @property
    def sizes(self) -> list[int]:
        """The size of each part of a `Transit`."""
        n, m = self.B.shape
        return [m, m, n]

    def as_transit(self, signals: Array) -> Transit:
        """Return the parts of a vector, or of the rows of a matrix."""
        return Transit(*split(signals, self.sizes))

    def taps(self) -> Array:
        """Return the matrix from the pending inputs to the `Transit`."""
        m = self.B.shape[1]
        size = self.kept * m
        acting = np.eye(m, size, size - m)
        arriving = np.eye(m, size, (self.whole - 1) * m)
        effect = np.pad(self.from_pending, [(0, 0), (0, size - self.whole * m)])
        return np.vstack([acting, arriving, effect])

    def along(self, frequencies: Array) -> Array:
        """Return the stack of responses from ``u`` to the `Transit`, at radians per sample."""
        n, m = self.B.shape
        lag = -1j * frequencies[:, None, None]
        A = self.A_minus_I + np.eye(n)
        # The sum of A^(j-1) B z^-j up to j = count, which is doubled to the whole delay.
        effect = np.zeros((len(frequencies), n, m), complex)
        power = np.eye(n)
        count = 0
        for digit in f"{self.whole:b}":
            effect = effect + np.exp(count * lag) * (power @ effect)
            power = power @ power
            count = 2 * count
            if digit == "1":
                effect = np.exp(lag) * (self.B + A @ effect)
                power = A @ power
                count = count + 1
        acting = np.exp(self.kept * lag) * np.eye(m)
        arriving = np.exp(self.whole * lag) * np.eye(m) * bool(self.whole)
        return np.concatenate([acting, arriving, effect], axis=1)

    def with_delay_states(self, system: Matrices) -> Matrices:
        """Return a system whose first outputs are ``u``, with the pending inputs as last states."""
        A, B, C, D = system
        taps = self.taps()
        n = len(A)
        m = self.B.shape[1]
        size = n + taps.shape[1]
        B, B_transit = np.hsplit(B, [B.shape[1] - len(taps)])
        D, D_transit = np.hsplit(D, [B.shape[1]])
        C = np.hstack([C, D_transit @ taps])
        # This matrix can be large, so it is made only once.
        shifted = np.eye(size, k=-m)
        shifted[:n] = np.hstack([A, B_transit @ taps])
        shifted[n : n + m] = C[:m]
        return shifted, np.vstack([B, D[:m], np.zeros((size - n - m, B.shape[1]))]), C, D
