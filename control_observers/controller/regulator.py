"""The regulator equations: the state and input that hold some outputs where they are wanted.

For a reference, a load or a disturbance mode at ``s``, the steady-state target ``Nx, Nu`` solves

    [[A - s I, B], [C, D]] [Nx; Nu] = right-hand side

with ``C`` and ``D`` for the tracked outputs. A constant has ``s = 0``, or ``z = 1``.

Some states may be free: an angle, if only its speed is tracked. They need not come to rest, so the
equations for the state then have to hold only up to a drift along those modes.
"""

import numpy as np
from scipy import linalg

from ..display.text import located, named, plural
from ..model.free_modes import free_modes
from ..model.plant import LinearModel
from ..numerics.dense import Array
from ..numerics.scaling import best_scale, row_scale
from .law import Law

#: A diagonal entry that is below this fraction of the mode taken from it is round-off.
DIAGONAL_ROUND_OFF = 1e-15
#: A singular value of the scaled system matrix below this fraction of the largest is a zero.
RANK_TOLERANCE = 1e-12
#: The equations have a solution if least squares leaves this fraction of their right-hand side.
SOLVED = 1e-7


def free_states(model: LinearModel, law: Law) -> tuple[str, ...]:
    """Name the states that may drift, since neither the law nor what it tracks depends on them.

    A law that tracks nothing has none: it is a regulator, and must bring every state to rest.
    """
    if not law.tracked:
        return ()
    n = model.nstates - model.disturbances
    A = model.A[:n, :n]
    K = law.K[:, :n]
    tracked = model.rows_of(law.tracked)[:, :n]
    main = free_modes(A, np.vstack([K, tracked]), model.discrete)[1]
    return tuple(model.states[k] for k in main)


class Regulator:
    """A model, some of its inputs, and the outputs or states that they are to hold.

    A mode that ``K`` feeds back is not free to drift.
    """

    def __init__(
        self, model: LinearModel, actuators: list[int], tracked: list[int], K: Array | None = None
    ) -> None:
        n = model.nstates
        self.model = model
        self.n = n - model.disturbances
        self._rows = np.vstack([np.hstack([model.A, model.B]), model.rows_of(tracked)])
        self._rows = np.delete(self._rows, slice(self.n, n), axis=0)
        self._matrix = self._rows[:, [*range(self.n), *(n + index for index in actuators)]]
        labels = [*model.sensors.among(model.unmeasured), *model.states]
        self._outputs = named("output", [labels[index] for index in tracked])
        self._counts = len(tracked), len(actuators)
        A = model.A[: self.n, : self.n]
        seen = self._matrix[self.n :, : self.n]
        if K is not None:
            seen = np.vstack([seen, K[:, : self.n]])
        #: The free modes, and the main state of each.
        self.free = free_modes(A, seen, model.discrete)

    def drifting(self) -> Array:
        """Mark the references that cannot be held with every state at rest."""
        point = float(self.model.discrete)
        units = np.eye(len(self._matrix))[self.n :, :, None]
        return np.array([self._solve_with(self._matrix, point, unit) is None for unit in units])

    def reference_target(self) -> tuple[Array, Array]:
        """Return ``Nx`` and ``Nu``, which hold each tracked output at 1 and the rest at 0."""
        point = float(self.model.discrete)
        N = self._solve(point, np.eye(len(self._matrix))[:, self.n :])
        if N is None:
            raise ValueError(
                f"The {self._outputs} cannot be held at a reference: {self._why(point)}"
            )
        return N[: self.n].real, N[self.n :].real

    def load_target(self, index: int) -> Array:
        """Return ``[Nx; Nu]``, which keep a constant unit of a known input off the outputs."""
        point = float(self.model.discrete)
        N = self._solve(point, -self._rows[:, [self.model.nstates + index]])
        if N is None:
            raise ValueError(
                f"The measured load {self.model.inputs.labels[index]!r} cannot be cancelled in the "
                f"{self._outputs}: {self._why(point)}"
            )
        return N[:, 0].real

    def disturbance_target(self) -> Array:
        """Return ``[Nx; Nu]``, which keep a unit of each disturbance state off the outputs."""
        n = self.n
        last = self.model.nstates
        S, (scale, _) = linalg.matrix_balance(self.model.A[n:, n:], permute=False, separate=True)
        S, basis = linalg.rsf2csf(*linalg.schur(S))
        effect = self._rows[:, n:last] * scale @ basis
        N = np.zeros((self._matrix.shape[1], len(S)), complex)
        for j, mode in enumerate(S.diagonal()):
            right_side = -effect[:, j]
            right_side[:n] += N[:n, :j] @ S[:j, j]
            column = self._solve(mode, right_side[:, None])
            if column is None:
                raise ValueError(
                    f"The disturbance cannot be cancelled in the {self._outputs}: {self._why(mode)}"
                )
            N[:, j] = column[:, 0]
        return (N @ basis.conj().T).real / scale

    def _solve(self, point: complex, right_side: Array) -> Array | None:
        """Solve at a point, with a drift of the free modes if need be; None if impossible."""
        N = self._solve_with(self._matrix, point, right_side)
        V = self.free[0]
        if N is not None or V.size == 0:
            return N
        # Each drift is one more unknown, like an input that enters along its mode.
        drifts = np.pad(V, [(0, len(self._matrix) - self.n), (0, 0)])
        N = self._solve_with(np.hstack([self._matrix, drifts]), point, right_side)
        return None if N is None else N[: -V.shape[1]]

    def _solve_with(self, matrix: Array, point: complex, right_side: Array) -> Array | None:
        """Solve with a system matrix at a point, in scaled units; None if impossible."""
        n = self.n
        matrix = matrix.astype(complex)
        matrix[:n, :n] -= point * np.eye(n)
        # What is left of the diagonal after taking a mode from it may be only rounding.
        matrix[:n, :n][np.diag(abs(matrix.diagonal()[:n]) < DIAGONAL_ROUND_OFF * abs(point))] = 0
        scale = best_scale(
            self._matrix[:n, :n], np.vstack([self.model.C[:, :n], self._matrix[n:, :n]])
        )
        rows = np.append(scale, np.ones(len(matrix) - n))[:, None]
        rows = rows * row_scale(matrix[:, :n] * scale / rows)
        columns = np.append(scale, 1 / row_scale((matrix[:, n:] / rows).T))
        rows = rows * row_scale(matrix * columns / rows)
        matrix = matrix * columns / rows
        right_side = right_side / rows
        N = np.linalg.lstsq(matrix, right_side, rcond=RANK_TOLERANCE)[0]
        residual = abs(matrix @ N - right_side).max(axis=0)
        if (residual <= SOLVED * abs(right_side).max(axis=0)).all():
            return N * columns[:, None]
        return None

    def _why(self, point: complex) -> str:
        outputs, inputs = self._counts
        if outputs > inputs:
            return (
                f"that is {plural(outputs, 'output')} for {plural(inputs, 'actuator')}. Name at "
                f"most {inputs} with tracked=."
            )
        return (
            f"from the actuators to there the plant has a zero at "
            f"{located(np.array([point]), self.model.discrete)}, or they cannot set them "
            "independently. Track another output, or add an actuator."
        )
