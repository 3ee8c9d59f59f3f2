"""What a design hands to `Observer`: its matrices, and a record of how they were chosen."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.plant import LinearModel
from ..numerics.dense import Array
from ..numerics.staging import product


class Equations(NamedTuple):
    """The observer equations, where ``z`` tends to ``T x``. In discrete time read ``z[k+1]``.

    dz/dt = F z + Gy y + Gu u
    xhat  = M z + N (y - D u)
    """

    F: Array
    Gy: Array
    Gu: Array
    T: Array
    M: Array
    N: Array
    D: Array

    @classmethod
    def complete(
        cls, plant: LinearModel, F: Array, Gy: Array, T: Array, M: Array, N: Array
    ) -> "Equations":
        """Add the input term that keeps ``u`` out of the error."""
        return cls(F, Gy, T @ plant.B - Gy @ plant.D, T, M, N, plant.D)

    @classmethod
    def full_order(
        cls, plant: LinearModel, gain: Array, filter_gain: Array | None = None
    ) -> "Equations":
        """Return the plant corrected by ``gain``; with ``filter_gain``, in current form."""
        identity = np.eye(plant.nstates)
        N = np.zeros_like(gain) if filter_gain is None else filter_gain
        return cls.complete(
            plant, plant.A - gain @ plant.C, gain, identity, identity - N @ plant.C, N
        )

    @property
    def holds_estimate(self) -> bool:
        """Whether ``z`` is itself the estimate, before the latest measurement."""
        return np.array_equal(self.T, np.eye(len(self.M)))

    def advance(self, z: Array, y: Array, u: Array) -> Array:
        """Return ``dz/dt`` or ``z[k+1]``. A signal is a vector, or a map from some other vector."""
        return product(self.F, z) + product(self.Gy, y) + product(self.Gu, u)

    def estimate(self, z: Array, y: Array, u: Array) -> Array:
        """Return ``xhat``, for signals as in `advance`."""
        return product(self.M, z) + product(self.N, y - self.D @ u)

    def error_dynamics(self, G: Array, H: Array) -> tuple[Array, Array, Array, Array]:
        """Return the system from ``[w, v]`` to ``x - xhat``, for noise that enters by ``G, H``."""
        B = np.hstack([self.T @ G - self.Gy @ H, 0 - self.Gy])
        return self.F, B, self.M, 0 - np.hstack([self.N @ H, self.N])

    def prediction_map(self, plant: LinearModel) -> Array:
        """Return the map from ``[z, y, u]`` to the next ``y - D u``, as the model expects it."""
        advance = np.hstack([self.F, self.Gy, self.Gu])
        if self.holds_estimate:
            return plant.C @ advance
        moved = plant.A @ np.hstack([self.M, self.N, -self.N @ self.D])
        moved[:, moved.shape[1] - plant.B.shape[1] :] += plant.B
        return plant.C @ (self.M @ advance + self.N @ (plant.C @ moved))

    def start_maps(self, C: Array) -> tuple[Array, Array]:
        """Return the maps from a guess of ``x``, and from the first ``y - D u``, to ``z``."""
        if self.holds_estimate or not (self.N.any() and len(self.F)):
            return self.T, np.zeros_like(self.Gy)
        # The least-squares z puts the first estimate as near the guess as y allows.
        Q, R = np.linalg.qr(self.M)
        from_sensors = -np.linalg.solve(R, Q.T @ self.N)
        return self.T - from_sensors @ C, from_sensors


@dataclass(frozen=True)
class Design:
    """The results of a design that its matrices do not show."""

    kind: str
    gain: Array
    requested_poles: Array | None = None  #: with the fixed poles
    fixed_poles: Array | None = None  #: those that no gain could move
    filter_gain: Array | None = None
    covariance: Array | None = None
    filtered_covariance: Array | None = None
    gamma: float | None = None
    leak: float | None = None  #: the error that unknown inputs leave, relative to the state
    #: The spectral densities ``[[Q, S], [S', R]]`` of a continuous Kalman filter, to sample it by.
    noise: Array | None = None
