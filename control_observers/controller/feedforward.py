"""Reference and disturbance feedforward, from the steady-state targets ``Nx`` and ``Nu``."""

from dataclasses import replace

import numpy as np

from ..display.text import named
from ..errors import warn
from ..model.plant import LinearModel
from .law import Law
from .regulator import Regulator
from .servo import Servo


def with_cancelling(model: LinearModel, law: Law) -> Law:
    """Return the law that cancels the model's disturbance states, and its measured loads."""
    fed_back = law.K if law.function is None else np.eye(model.nstates)  # a function may use any
    held = law.tracked or list(model.sensors.positions)
    regulator = Regulator(model, law.actuators, held, fed_back)
    K = law.K[:, : model.nstates - model.disturbances]
    if model.disturbances:
        law = replace(law, disturbance_target=regulator.disturbance_target())
    if law.undriven:
        target = np.zeros((K.shape[1] + len(K), len(law.undriven)))
        for column, index in zip(target.T, law.undriven):
            try:
                column[:] = regulator.load_target(index)
            except ValueError as error:
                if not model.disturbances:
                    raise
                warn(f"{error} It is left uncancelled.")
        law = replace(law, load_target=target)
    return law.with_gains(K, law.Ki)


def with_unit_gain(servo: Servo) -> Law:
    """Return the law with which the loop rests on the reference, with its integrators at zero."""
    law = servo.law
    model = servo.linear_model
    identity = np.eye(len(law.actuators))
    slopes = replace(servo, law=replace(law, Kf=identity)).linear_law
    used = ~slopes.idle()
    try:
        actuators = np.array(law.actuators)[used].tolist()
        Nx, Nu = Regulator(model, actuators, law.tracked, slopes.K).reference_target()
        Nu = identity[:, used] @ Nu
    except ValueError:
        Nx, Nu = Regulator(model, law.actuators, law.tracked).reference_target()
        warn_of_idle_actuators(servo.labels["u"], slopes, "'unit' commands it")
    if law.function is None:
        return replace(law, reference_target=np.vstack([Nx, Nu])).with_gains(law.own_K, law.Ki)
    try:
        return replace(law, Kf=np.linalg.solve(slopes.Kf, Nu + slopes.K[:, : len(Nx)] @ Nx))
    except np.linalg.LinAlgError:
        raise ValueError("feedfwd_gain='unit' needs a function K that depends on r.") from None


def check_drift(servo: Servo, model: LinearModel, held: list[int]) -> None:
    """Refuse a law that feeds back a state which must drift, as an angle does at a set speed."""
    regulator = Regulator(model, servo.law.actuators, held)
    V, main = regulator.free
    if not (main and regulator.drifting().any()):
        return
    n = len(V)
    tracked = model.rows_of(held)[:, :n]
    ignored = Regulator(model, servo.law.actuators, held, servo.linear_law.K).free[1]
    if len(ignored) < len(main):
        fed_back = named("state", [model.states[k] for k in main if k not in ignored])
        raise ValueError(
            f"The tracked signals cannot be held at a reference while K feeds back the {fed_back}, "
            "which must then keep moving: through it the loop has a zero at s = 0 (z = 1). Design "
            "K on the plant without it, and give it a zero gain; cancel_disturbances removes the "
            "error from a load. Or track it too, along a profile, with a matrix as feedfwd_gain."
        )
    is_moving = (tracked @ servo.point.x[:n])[regulator.drifting()].any()
    if is_moving and isinstance(servo.model, LinearModel):
        warn(
            f"At operating_point the {named('state', [model.states[k] for k in main])} seems to "
            "keep moving, and a linear observer takes it to be at rest there, so the estimate "
            "will be off. Leave operating_point out, or use a nonlinear observer."
        )


def warn_of_idle_actuators(
    labels: list[str], law: Law, effect: str = "the margins count it as a loop"
) -> None:
    """Warn of a zero row of ``K``, whose input is more likely a load than an actuator."""
    idle = [label for label, is_idle in zip(labels, law.idle()) if is_idle]
    if idle:
        warn(
            f"K has a zero row for {idle[0]!r}, yet {effect}. If it is no actuator, leave that "
            "row out, with unknown_inputs= on the observer or actuators= on servo_controller."
        )


def warn_of_cancelled_offsets(model: LinearModel) -> None:
    """Warn where no outputs were named, and a disturbance that adds to a sensor is cancelled."""
    n = model.nstates - model.disturbances
    is_offset = model.C[:, n:].any(axis=0) & ~model.A[:n, n:].any(axis=0)
    sensors = np.flatnonzero(model.C[:, n:][:, is_offset].any(axis=1))
    if len(sensors):
        warn(
            "cancel_disturbances holds the readings on the reference, and a disturbance adds to "
            f"the {named('sensor', [model.sensors.labels[k] for k in sensors])}. If it is the "
            "sensor's own offset, the true value will be off by that much: name the state to hold "
            "with tracked=. If it is real, name the output with tracked=."
        )


def warn_unless_spares_take_over(servo: Servo) -> None:
    """Warn if a load is shared among more actuators than needed, and some can saturate."""
    law = servo.law
    limits = servo.limits
    held = len(law.tracked) or len(servo.model.sensors)
    if limits is None or len(law.actuators) <= held or len(law.integrated) == held:
        return
    if np.isfinite([limits.low, limits.high]).any():
        warn(
            "cancel_disturbances shares a load among the actuators in fixed parts, so it cannot "
            "hand a saturated actuator's share to a spare one, and an offset will remain. Add "
            "integral_action, which does."
        )
