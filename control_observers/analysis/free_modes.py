"""The closed loop without its free modes, such as the angle of a shaft under speed control.

Such a mode stays at ``s = 0``, by design. With it split off, ``H = H_rest + R / s``, and the loop
is judged by ``H_rest``. In discrete time read ``z - 1`` for ``s``.
"""

import numpy as np

from ..model.free_modes import free_modes
from ..numerics.dense import Array
from ..numerics.frequency.response import Response
from ..numerics.interconnection import Matrices, selected

#: An entry of the residue below this fraction of its terms is round-off.
RESIDUE_ROUND_OFF = 1e-8


class SplitResponse(Response):
    """The response of ``H``, with the poles and the matrices of ``H_rest``."""

    def __init__(self, rest: Matrices, residue: Array, discrete: bool) -> None:
        super().__init__(*rest, discrete)
        self.residue = residue

    def along(self, frequencies: Array) -> Array:
        """Return the stack of matrices. At zero frequency it has only the finite part."""
        return super().along(frequencies) + self._free_part(frequencies)

    def at(self, frequency: float) -> Array:
        """Return the matrix at one frequency."""
        return super().at(frequency) + self._free_part(np.array([frequency]))[0]

    def broken_at(self, signals: list[int]) -> Response:
        """Return ``T`` at some signals, where no change of the loop may move a free mode."""
        if self.residue[np.ix_(signals, signals)].any():
            raise ValueError(
                "The loop cannot be broken there: an offset on one of those sensors makes the free "
                "state drift without bound, and they see that state. Use at='input'."
            )
        return Response(*selected(self.matrices, signals, signals, -1), self.discrete)

    def _free_part(self, frequencies: Array) -> Array:
        s = np.expm1(1j * frequencies) if self.discrete else 1j * frequencies
        return self.residue / np.where(frequencies == 0, np.inf, s)[:, None, None]


def split_response(H: Matrices, actuators: int, most: int, discrete: bool) -> SplitResponse | None:
    """Split off the free modes, of which the design has ``most``; None if the true loop has none.

    They are the modes at rest that move no input, and that the sensors see.
    """
    A, B, C, D = H
    V, main = free_modes(A, C[:actuators], discrete)
    seen = _without_round_off(C @ V, abs(C) @ abs(V))
    seen[:actuators] = 0
    if not 0 < len(main) <= most or np.linalg.matrix_rank(seen) < len(main):
        return None

    # With x = V a + [x_rest; 0], nothing in dx_rest/dt depends on a.
    rest = [k for k in range(len(A)) if k not in main]
    A_rest = A[np.ix_(rest, rest)] - V[rest] @ A[np.ix_(main, rest)]
    B_rest = B[rest] - V[rest] @ B[main]
    if Response(A_rest, B_rest, C[:, rest], D, discrete).has_integrator:
        return None
    # Nor does d(a - X x_rest)/dt depend on x_rest.
    change = A_rest - discrete * np.eye(len(rest))
    X = np.linalg.solve(change.T, A[np.ix_(main, rest)].T).T
    terms = abs(B[main]) + abs(X) @ abs(change) @ abs(np.linalg.solve(change, B_rest))
    driven = _without_round_off(B[main] - X @ B_rest, terms)
    return SplitResponse((A_rest, B_rest, C[:, rest] + seen @ X, D), seen @ driven, discrete)


def _without_round_off(values: Array, terms: Array) -> Array:
    return np.where(abs(values) <= RESIDUE_ROUND_OFF * terms, 0.0, values)
