"""The designs of a schedule: check each, and that they can be interpolated."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..controller.build import observer_alone
from ..controller.servo import Servo
from ..controller.system import Controller, servo_of
from ..errors import without_warnings
from ..model.systems import describe_timebase
from ..numerics.dense import Array
from ..observer.linear import Observer
from ..observer.parts import parts_of

#: The slope of the operating point is a difference over this fraction of the value, or of the range
#: if that is smaller, but no less than the next fraction of the range.
SLOPE_STEP = 1e-3
LEAST_SLOPE_STEP = 1e-6
OPERATING_POINT = ("x_op", "inputs_op", "y_op", "r_op")


class Designs:
    """The user's designs by the variable's value. An observer is a `Servo` with no actuators."""

    def __init__(self, design: Any, points: Array, label: str) -> None:
        self.label = label
        self._points = points
        self._function: Callable[[float], Any] | None = None
        self._found: dict[float, Servo] = {}
        if isinstance(design, list | tuple):
            if len(design) != len(points):
                raise ValueError(f"design has {len(design)} entries, for {len(points)} points.")
            for value, each in zip(points.tolist(), design):
                self._add(value, each)
        elif callable(design) and not isinstance(design, Observer | Controller):
            self._function = design
        else:
            raise TypeError(
                "design must be a function from the variable's value to an observer or a "
                f"controller, or a list with one for each point; not a {type(design).__name__}."
            )
        for value in points.tolist():
            self.at(value)

    @property
    def is_function(self) -> bool:
        """Whether there is a design between the points too."""
        return self._function is not None

    def at(self, value: float) -> Servo:
        """Return the design for a value."""
        if value not in self._found:
            assert self._function is not None
            try:
                found = self._function(value)
            except Exception as error:
                raise ValueError(f"design failed {self.where(value)}: {error!r}") from error
            self._add(value, found)
        return self._found[value]

    def quietly_at(self, value: float) -> Servo:
        """Do as `at`, for a value that the user did not ask for."""
        with without_warnings():
            return self.at(value)

    def where(self, value: float) -> str:
        """Name a value in a message."""
        return f"at {self.label} = {value:.6g}"

    def slopes(self, points: Array, label: str) -> Array:
        """Return those of a part of the operating point, at each point."""
        values = np.array([values_of(self.at(point))[label] for point in points.tolist()])
        if not self.is_function or not np.ptp(values, axis=0).any():
            return np.gradient(values, points, axis=0, edge_order=min(len(points) - 1, 2))  # type: ignore[call-overload]
        low, high = self._points.min(), self._points.max()
        slopes = []
        for point in points.tolist():
            step = max(SLOPE_STEP * min(abs(point), high - low), LEAST_SLOPE_STEP * (high - low))
            # The three values stay within the points, where the design is known to exist.
            at = 0 if point - step < low else 2 if point + step > high else 1
            near = [point + step * (k - at) for k in range(3)]
            rows = [values_of(self.quietly_at(value))[label] for value in near]
            slopes.append(np.gradient(rows, step, axis=0, edge_order=2)[at])
        return np.array(slopes)

    def _add(self, value: float, design: Any) -> None:
        where = self.where(value)
        if not isinstance(design, Observer | Controller):
            raise TypeError(
                f"The design {where} is a {type(design).__name__}. It must be a linear full-order "
                "observer, or a servo_controller of one."
            )
        servo = servo_of(design) if isinstance(design, Controller) else observer_alone(design)
        if way_out := _why_not(servo):
            raise ValueError(f"The design {where} cannot be scheduled: {way_out}")
        if self._found:
            first, other = next(iter(self._found.items()))
            for (aspect, own), theirs in zip(_form(servo).items(), _form(other).values()):
                if own != theirs:
                    raise ValueError(
                        f"The designs differ in their {aspect}: {own} {where}, but {theirs} "
                        f"{self.where(first)}."
                    )
        self._found[value] = servo.private_copy()


def values_of(servo: Servo) -> dict[str, Array]:
    """Return all that is interpolated of a design, by label."""
    values: dict[str, Array] = {}

    def keep(label: str, value: Any, meaning: str = "") -> Any:
        values[label] = np.array(value, float)
        return value

    model = servo.linear_model
    point = servo.point
    law = servo.law
    servo.live_step.observer.with_constants(keep, point)
    law.with_constants(keep)
    if servo.limits is not None:
        servo.limits.with_constants(keep)
        if servo.limits.rates is not None:
            keep("horizon", servo.limits.rates.horizon)
    if servo.anti_windup is not None and servo.anti_windup.rate is not None:
        keep("tracking_rate", servo.anti_windup.rate)
    if servo.anti_windup is not None and servo.anti_windup.largest_error is not None:
        keep("largest_error", servo.anti_windup.largest_error)
    if model.unmeasured_rows is not None:
        keep("unmeasured_rows", model.unmeasured_rows)

    tracked = model.rows_of(law.tracked) @ np.append(point.x, point.u)
    for k, index in enumerate(law.tracked):
        if index in model.sensors.positions:
            tracked[k] = point.y[model.sensors.positions.index(index)]
    r = np.pad(tracked, (0, law.Kf.shape[1] - len(tracked)))
    return values | dict(zip(OPERATING_POINT, (point.x, point.u, point.y, r)))


def _why_not(servo: Servo) -> str:
    """Return why a design cannot be interpolated, with the way out; nothing if it can."""
    law = servo.law
    if not isinstance(servo.observer, Observer):
        return "its observer is not linear. Design it on the plant's linearisation there."
    if not parts_of(servo.observer).equations.holds_estimate:
        return (
            "the state of a reduced-order observer means something else at each point. Use a "
            "full-order or a Kalman observer."
        )
    if law.function is not None:
        return "K is a function. Give the gain there, or let one function do the scheduling."
    if law.predictor is not None:
        return (
            "it compensates a delay. Leave delay= out, and put the delay into the model, as "
            "control.pade or as states for its samples."
        )
    if law.sizes[1] > 1:
        return (
            "beside its integrators K has several states, which mean something else at each "
            "point. Use a PI, a PID with a first-order filter, or a gain."
        )
    if law.integrated and np.linalg.matrix_rank(law.Ki / abs(law.Ki).max(initial=1e-300)) < len(
        law.integrated
    ):
        return "an integrator has no gain. Give each one some, at every point."
    return ""


def _form(servo: Servo) -> dict[str, Any]:
    """Return what must be the same at every point, by what a message calls it."""
    law = servo.law
    labels = servo.labels
    limits = servo.limits
    method = servo.anti_windup
    bounds = limits.bounds() if limits else {}
    is_current = parts_of(servo.observer).equations.N.any()
    return {
        "kind": "a controller" if law.actuators else "an observer",
        "sample time": describe_timebase(servo.model.dt),
        "states": list(servo.model.states),
        "sensors": labels["y"],
        "inputs": list(servo.model.inputs.labels),
        "actuators": labels["u"],
        "references": (labels["r"], law.tracked),
        "integrators and states of K": labels["xi"],
        "kind of K": "a system" if law.compensator else "a gain",
        "observer's form": "current" if is_current else "prediction",
        "feedforward": [label for label in values_of(servo) if label.endswith("target")],
        "limits": {key: np.isfinite(bound).tolist() for key, bound in bounds.items()},
        "norms": limits.norms.members.tolist() if limits and limits.norms else [],
        "anti-windup": method and ("clamp" if method.clamps else "back-calculation"),
        "angles": servo.angles.as_lists(),
        "operating_point": "given" if servo.point.given else "not given",
    }
