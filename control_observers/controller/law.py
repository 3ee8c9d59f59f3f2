"""The control law ``u = Kf r + Kw w - K xhat - Ki xi``, where ``xi`` integrates ``y - r``.

Each signal is a deviation from the operating point: a vector, or a matrix that acts on some other
vector. ``w`` are the known inputs that the law does not drive.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..numerics.dense import Array
from ..numerics.staging import named, product, section


@dataclass(frozen=True)
class Law:
    """The gains, and the roles of the observer's signals. With ``function``, ``K`` is unused."""

    K: Array
    Ki: Array
    Kf: Array
    Kw: Array
    discrete: bool
    actuators: list[int]  #: positions among the observer's known inputs
    integrated: list[int]  #: positions among its sensors
    references: list[int]  #: for each integrator, its entry of ``r``
    #: For the first entries of ``r``, the plant's output that follows; past the outputs, its state.
    tracked: list[int]
    function: Callable[[Array, Array], Any] | None = None
    #: Steady-state targets ``[Nx; Nu]``, from which the gains were computed: for each entry of
    #: ``r``, for each disturbance state that is cancelled, and for each entry of ``w`` that is.
    reference_target: Array | None = None
    disturbance_target: Array | None = None
    load_target: Array | None = None
    #: If set, ``xi`` integrates this times the error; see `with_integral_term`.
    error_gain: Array | None = None

    def control(self, r: Array, w: Array, xhat: Array, xi: Array) -> Array:
        """Return the unsaturated control."""
        equation = "Kf r + Kw w - K (xhat - x_op)"
        if not self.order:
            section(f"Control: v = u_op + {equation}", xhat)
        else:
            section(f"Feedback and feedforward: proportional = {equation}", xhat)
        feedback = named("K_xhat", product(self.K, xhat), "u")
        proportional = self.Kf @ r + self.Kw @ w - feedback
        if self.order:
            named("proportional", proportional, "u")
            integral = "Ki xi" if self.error_gain is None else "integral"
            section(f"Control: v = u_op + proportional - {integral}", xhat)
        return proportional - self.Ki @ xi

    def inputs(self, u: Array, w: Array) -> Array:
        """Return the observer's known inputs, from those that are driven and the rest."""
        return np.concatenate([w, u])[self._input_order]

    def with_gains(self, K: Array, Ki: Array) -> "Law":
        """Return the law with new feedback gains, and the feedforward that goes with them.

        ``K`` has no columns for cancelled disturbances. Each target enters as ``Nu - K (x - Nx)``.
        """

        def feedforward(target: Array) -> Array:
            Nx = target[: -len(K)]
            Nu = target[-len(K) :]
            return Nu + K[:, : len(Nx)] @ Nx

        changes: dict[str, Any] = {"K": K, "Ki": Ki}
        if self.reference_target is not None:
            changes["Kf"] = feedforward(self.reference_target)
        if self.load_target is not None:
            changes["Kw"] = feedforward(self.load_target)
        if self.disturbance_target is not None:
            changes["K"] = np.concatenate([K, -feedforward(self.disturbance_target)], axis=1)
        return replace(self, **changes)

    def with_integral_term(self) -> "Law":
        """Return the same law with the integral term ``Ki xi`` as its state, in place of ``xi``.

        A change of ``Ki`` then acts only on errors that are still to come, and makes no bump.
        """
        return replace(self, Ki=np.eye(len(self.Ki)), error_gain=self.Ki)

    @property
    def order(self) -> int:
        """The size of ``xi``."""
        return self.Ki.shape[1]

    @property
    def cancelled(self) -> int:
        """How many of the last estimates are of a disturbance that is cancelled."""
        return 0 if self.disturbance_target is None else self.disturbance_target.shape[1]

    @property
    def own_K(self) -> Array:
        """``K`` as it was given: without the columns that cancel a disturbance."""
        return self.K[:, : self.K.shape[1] - self.cancelled]

    @cached_property
    def undriven(self) -> list[int]:
        """The positions of ``w`` among the observer's known inputs."""
        known = len(self.actuators) + self.Kw.shape[1]
        return [index for index in range(known) if index not in self.actuators]

    def idle(self) -> Array:
        """Mark the actuators that no feedback reaches, if it reaches any."""
        fed = np.asarray(np.hstack([self.K, self.Ki]).any(axis=1))
        return ~fed & fed.any()

    @cached_property
    def _input_order(self) -> Array:
        return np.argsort(self.undriven + self.actuators).astype(int)
