"""The control law ``u = Kf r + Kw w - K xhat - Ki xi``, where ``xi`` integrates ``y - r``.

Each signal is a deviation from the operating point: a vector, or a matrix that acts on some other
vector. ``w`` are the known inputs that the law does not drive. A `Compensator` adds a term, and a
`Predictor` puts its prediction in place of ``xhat``. Their states follow the integrators in ``xi``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..numerics.dense import Array, split
from ..numerics.staging import named, product, section
from ..observer.dynamics import Declare
from .compensator import Compensator
from .timing.predictor import Predictor

#: The matrices of a `Law`, and what C code says of each.
LAW_MEANINGS = {
    "K": "the columns of controller.K for the estimate",
    "Ki": "the columns of controller.K for the integrators",
    "Kf": "controller.feedfwd_gain",
    "Kw": "the feedforward from the inputs that are not driven",
    "reference_target": "[Nx; Nu] for the references",
    "disturbance_target": "[Nx; Nu] for the disturbance states",
    "load_target": "[Nx; Nu] for the inputs that are not driven",
}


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
    function: Callable[..., Any] | None = None
    #: Steady-state targets ``[Nx; Nu]``, from which the gains were computed: for each entry of
    #: ``r``, for each disturbance state that is cancelled, and for each entry of ``w`` that is.
    reference_target: Array | None = None
    disturbance_target: Array | None = None
    load_target: Array | None = None
    #: If set, ``xi`` integrates this times the error; see `with_integral_term`.
    error_gain: Array | None = None
    #: Whether the function has ``w`` as a third argument.
    function_takes_w: bool = False
    compensator: Compensator | None = None
    predictor: Predictor | None = None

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

    def with_constants(self, declare: Declare) -> "Law":
        """Return the law with what ``declare`` gives for each matrix."""
        parts: dict[str, Any] = {}
        for label, meaning in LAW_MEANINGS.items():
            is_identity = label == "Ki" and self.error_gain is not None
            if getattr(self, label) is not None and not is_identity:
                parts[label] = declare(label, getattr(self, label), meaning)
        if self.compensator is not None:
            parts["compensator"] = self.compensator.with_constants(declare)
        if self.predictor is not None:
            parts["predictor"] = self.predictor.with_constants(declare)
        return replace(self, **parts)

    def with_integral_term(self) -> "Law":
        """Return the same law with the integral term ``Ki xi`` as its state, in place of ``xi``.

        A change of ``Ki`` then acts only on errors that are still to come, and makes no bump.
        """
        return replace(self, Ki=np.eye(len(self.Ki)), error_gain=self.Ki)

    @property
    def order(self) -> int:
        """The size of ``xi``."""
        return sum(self.sizes)

    @property
    def sizes(self) -> list[int]:
        """The size of each of the `parts`."""
        compensator = len(self.compensator.B) if self.compensator else 0
        expected = len(self.predictor.B) if self.predictor and self.integrated else 0
        return [self.Ki.shape[1], compensator, expected]

    def parts(self, xi: Array) -> list[Array]:
        """Return the integrators, the compensator's state, and the estimate that was expected."""
        return split(xi, self.sizes)

    def expecting(self, x: Array) -> Array:
        """Return the ``xi`` that is zero, but for ``x`` as any estimate that was expected."""
        *zeros, expected = self.sizes
        return np.concatenate([np.zeros(sum(zeros)), x[:expected]])

    def increment(self, error: Array) -> Array:
        """Return what an error adds to the integrators."""
        if self.error_gain is None:
            return error
        section("The integral term sums Ki times the error, so a new Ki makes no bump", error)
        return self.error_gain @ error

    @property
    def compared(self) -> list[int]:
        """The sensors whose tracking errors are fed back."""
        return self.compensator.sensors if self.compensator else self.integrated

    @property
    def delay(self) -> float:
        """The seconds of dead time that it compensates."""
        return self.predictor.delay if self.predictor else 0.0

    @property
    def pending(self) -> int:
        """The size of the vector of the inputs that are on their way."""
        return self.predictor.kept * len(self.actuators) if self.predictor else 0

    @property
    def transit_size(self) -> int:
        """The size of the predictor's `Transit`."""
        return sum(self.predictor.sizes) if self.predictor else 0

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
        dynamic = [self.compensator.C, self.compensator.D] if self.compensator else []
        fed = np.asarray(np.hstack([self.K, self.Ki, *dynamic]).any(axis=1))
        return ~fed & fed.any()

    @cached_property
    def _input_order(self) -> Array:
        return np.argsort(self.undriven + self.actuators).astype(int)
