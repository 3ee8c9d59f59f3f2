"""The checked parts of a controller."""

import copy
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..model.differences import careful_jacobian
from ..model.nonlinear_plant import NonlinearModel
from ..model.operating_point import OperatingPoint
from ..model.plant import MAX_STATES, LinearModel
from ..model.signals import Angles, observer_state_labels
from ..numerics.dense import Array
from ..observer.dynamics import ObserverDynamics
from ..observer.linear import Observer
from ..observer.nonlinear import NonlinearObserver
from ..observer.parts import dynamics_of, model_of, parts_of
from ..observer.scheduled import ScheduledDynamics
from .angles import Wrapping
from .law import Law
from .matrices import Limiter, Maps
from .nominal import states_at_rest
from .saturation.anti_windup import AntiWindup
from .saturation.limits import Limits
from .scheduled import ScheduledStep
from .step import Step


@dataclass(frozen=True)
class Servo:
    """An observer under a law, with what the law does at its limits."""

    observer: Observer | NonlinearObserver
    law: Law
    point: OperatingPoint
    limits: Limits | None = None
    anti_windup: AntiWindup | None = None
    #: Those that were declared to the controller. A nonlinear observer may have more.
    angles: Angles = field(default_factory=lambda: Angles.stored(None))
    reference_labels: tuple[str, ...] = ()

    @cached_property
    def step(self) -> Step:
        """The step of the python-control system."""
        return self._step_of(dynamics_of(self.observer, self.point, self.angles, live=False))

    @cached_property
    def live_step(self) -> Step:
        """The step of the stepper and the C code, where readings can be missing."""
        step = self._step_of(dynamics_of(self.observer, self.point, self.angles, live=True))
        # A user's function may come to count turns while it runs. In C it cannot change.
        return step.unwinding(self.params, self.Ki_inverse) if self.has_matrices else step

    @cached_property
    def Ki_inverse(self) -> Array:
        """The least change of the integrators that lowers each input by one."""
        return np.linalg.pinv(self.linear_law.Ki) if self.law.integrated else self.law.Ki.T

    @cached_property
    def model(self) -> LinearModel | NonlinearModel:
        """The observer's model."""
        model = model_of(self.observer)
        return model if isinstance(model, LinearModel) else self.point.applied_to(model)

    @cached_property
    def linear_model(self) -> LinearModel:
        """The observer's model, linearised at the operating point if need be."""
        model = self.model
        return (
            model
            if isinstance(model, LinearModel)
            else model.linearised(self.point.x, self.point.u)
        )

    @cached_property
    def linear_law(self) -> Law:
        """The law, with a function's slopes at the operating point as its gains."""
        law = self.law
        step = self.step
        if law.function is None:
            return law
        parts = [self.point.x, np.zeros(len(law.integrated)), np.zeros(law.Kf.shape[1]), step.w0]
        edges = np.cumsum([len(part) for part in parts[:-1]])

        def unsaturated(signals: Array) -> Array:
            xhat, xi, r, w = np.split(signals, edges)
            return step.function_control(0.0, r, w - step.w0, xhat, xi)

        def values(points: Array) -> Array:
            rows = np.full((len(points), len(law.K)), np.nan)
            for row, signals in zip(rows, points):
                with suppress(ValueError):
                    row[:] = unsaturated(signals)
            return rows

        unsaturated(np.concatenate(parts))  # this raises the error that names a fault
        with np.errstate(all="ignore"):
            slopes = careful_jacobian(values, np.concatenate(parts))
        K, Ki, Kf, Kw = np.split(slopes, edges, axis=1)
        return replace(law, K=-K, Ki=-Ki, Kf=Kf, Kw=Kw, function=None)

    @cached_property
    def maps(self) -> Maps:
        """The matrices of a controller with a linear observer, within its limits."""
        return Maps.of(*parts_of(self.observer)[:2], self.linear_law)

    @cached_property
    def limiter(self) -> Limiter:
        """What is left of the step beside the `maps`."""
        return Limiter(self.step)

    @property
    def params(self) -> dict[str, Any]:
        """The parameters of the observer's model."""
        return self.observer.params

    @property
    def has_matrices(self) -> bool:
        """Whether the observer is linear and the gain a matrix."""
        return isinstance(self.observer, Observer) and self.law.function is None

    @property
    def is_linear(self) -> bool:
        """Whether the controller is a `StateSpace`."""
        has_angles = any(positions.size for positions in self.angles)
        is_too_large = self.law.pending > MAX_STATES
        return self.has_matrices and not (
            self.limits or self.point.given or has_angles or is_too_large
        )

    @property
    def labels(self) -> dict[str, list[str]]:
        """The labels of ``r``, ``y``, ``w``, ``u``, ``xhat`` and the law's state ``xi``."""
        law = self.law
        sensors = self.model.sensors.labels
        inputs = self.model.inputs.labels
        return {
            "r": list(self.reference_labels) or [f"r[{i}]" for i in range(law.Kf.shape[1])],
            "y": list(sensors),
            "w": [inputs[index] for index in law.undriven],
            "u": [inputs[index] for index in law.actuators],
            "xhat": list(self.observer.output_labels),
            "xi": [
                *(f"integral_{sensors[index]}" for index in law.integrated),
                *(f"xk[{index}]" for index in range(law.sizes[1])),
                *(f"expected_{label}" for label in self.model.states[: law.sizes[2]]),
            ],
        }

    @property
    def state_labels(self) -> tuple[list[str], ...]:
        """The labels of each part of the system's `State`."""
        labels = self.labels
        offset = self.point.x if isinstance(self.observer, Observer) else None
        angles = self.step.observer.angles.states
        z = observer_state_labels(self.observer.state_labels, labels["xhat"], angles, offset)
        if getattr(self.step.observer, "keeps_prediction", False):
            z += [*(f"{label}_predicted" for label in labels["y"]), "started"]
        has_rates = self.limits is not None and self.limits.rates is not None
        previous = [f"{label}_previous" for label in labels["u"] if has_rates]
        ages = range(1, self.law.predictor.kept + 1) if self.law.predictor else ()
        pending = [f"{label}_sent_{age}" for age in ages for label in labels["u"]]
        return z, labels["xi"], previous, pending

    def reference_spelling(self, given: Any) -> list[str]:
        """Return the labels of ``r``: its own if any is ``given``, else those of what it tracks."""
        model = self.model
        reference_labels = self.labels["r"]
        if set(reference_labels) & set(given):
            return reference_labels
        names = [*model.sensors.among(model.unmeasured), *model.states]
        tracked = [names[index] for index in self.law.tracked]
        return tracked + reference_labels[len(tracked) :]

    def as_start_input(self, u: Array, name: str) -> Array:
        """Check the input of a bumpless start, and bring it within the limits."""
        if not (self.law.integrated or (self.limits and self.limits.rates)):
            way = (
                "Give K one on a single error"
                if self.law.compensator
                else "Give it integral_action"
            )
            raise ValueError(
                f"{name} sets the integrators for a start without a bump, and this controller has "
                f"none. {way}, or leave {name} out."
            )
        return u if self.limits is None else self.limits.within(u)

    def private_copy(self) -> "Servo":
        """Return the controller with an observer that no one else can change."""
        return replace(self, observer=copy.copy(self.observer))

    def _step_of(self, dynamics: ObserverDynamics) -> Step:
        wrapping = None
        if any(positions.size for positions in dynamics.angles):
            wrapping = Wrapping.of(dynamics.angles, self.law, self.model, self._states_at_rest)
        has_gains = isinstance(dynamics, ScheduledDynamics) and dynamics.tables.rows["K"].size
        kind: Any = ScheduledStep if has_gains else Step
        return kind(dynamics, self.law, self.point, self.limits, self.anti_windup, wrapping)

    def _states_at_rest(self) -> dict[int, Array]:
        return states_at_rest(self.linear_model, self.law)
