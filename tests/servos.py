"""Generated servos of a shaft, with all the controller's options drawn together."""

import warnings
from dataclasses import dataclass

import control as ct
import numpy as np
from nonlinear_cases import wrapped

import control_observers as co

DT = 0.02
OBSERVERS = ["current", "prediction", "kalman", "reduced", "nonlinear", "extended"]
LAWS = ["integral", "integral and unit", "unit", "cancel", "function", "function with integral"]


@dataclass
class Drawn:
    plant: ct.StateSpace  #: sampled; its inputs are the actuators, and then a load
    controller: co.Controller
    has_angles: bool
    knows_load: bool
    can_resume: bool
    tunable: list
    about: str


def short_way(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def drawn_servo(seed, delay=0, pid=False, norm=False):
    """With ``pid`` a PID stands in place of the gain, and with ``norm`` one limit is a norm."""
    rng = np.random.default_rng(seed)
    kind, law = OBSERVERS[seed % 6], LAWS[seed // 6 % 6]
    m, p = rng.choice([1, 1, 2]), rng.choice([1, 2])
    has_angles, knows_load, has_point = rng.random(3) < [0.8, 0.3, 0.3]
    is_nonlinear = kind in ("nonlinear", "extended")
    actuators = ["volts", "boost"][:m]
    plant = ct.ss(
        [[0, 1, 0], [0, -rng.uniform(0.5, 3), 6], [0, 0, -20]],
        np.array([[0, 0, 0], [0, 2, -1], [20, 0, 0]])[:, [*range(m), 2]],
        np.eye(3)[[0, 2][:p]],
        0,
        states=["angle", "speed", "current"],
        inputs=[*actuators, "load"],
        outputs=["encoder", "ammeter"][:p],
    ).sample(DT)
    knows_load |= law == "cancel" and is_nonlinear
    model = plant if knows_load else plant[:, :m]
    model.update_names(states=plant.state_labels)
    if law == "cancel" and not knows_load:
        model = co.add_disturbance_model(model, "constant", channels="volts")
    observer = _observer(kind, model)

    driven = plant[:, :m]
    options = {"actuators": actuators, "tracked": "encoder"}
    if "integral" in law:
        K = ct.dlqr(co.add_integrators(driven, [0]), np.diag([9, 0.3, 0, 0.01]), np.eye(m))[0]
        options["integral_action"] = True
        options["anti_windup"] = ["clamp", "clamp", 0.3, None][rng.integers(4)]
    else:
        K = ct.dlqr(driven, np.diag([9, 0.3, 0]), np.eye(m))[0]
    if law == "integral and unit":
        options["feedfwd_gain"] = "unit"
    options["cancel_disturbances"] = law == "cancel"
    gain = K
    if "function" in law:

        def gain(x, r):
            error = short_way(x[0] - r[0]) if has_angles else x[0] - r[0]
            return -K[:, 0] * 3 * np.tanh(error / 3) - K[:, 1:] @ x[1:]

    if rng.random() < 0.85:
        options["limits"] = (-rng.uniform(2, 4), rng.uniform(2, 4))
    if rng.random() < 0.3:
        options["rate_limits"] = (-60, 80)
    if has_angles:
        options["angles"] = ["angle", "encoder"]
    if has_point:
        options["operating_point"] = ([0.7, 0, 0], 0)
    tunable = [key for key in ("K", "limits") if rng.random() < 0.3]
    if pid:
        z = ct.tf([1, 0], 1, DT)
        gain = ct.ss(2.5 + 0.01 / (z - 1) + 8 * (z - 1) / (z - 0.3))
        gain = ct.ss([], [], [], [[1], [0.2]][:m]) * gain
        options.pop("integral_action", None)
    if norm:
        options["limits"] = {tuple(actuators): 3}
        options.pop("rate_limits", None)
    options["delay"] = delay
    tunable = [key for key in tunable if key != "K" or gain is K]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "cancel_disturbances shares")
        warnings.filterwarnings("ignore", "With delay=")
        controller = co.servo_controller(observer, gain, **options)
    can_resume = pid or "integral" in law or "rate_limits" in options
    about = f"{kind}, {law}, {options}, {tunable}"
    return Drawn(plant, controller, has_angles, knows_load, can_resume, tunable, about)


def _observer(kind, model):
    n = model.nstates
    poles = np.linspace(0.6, 0.75, n)
    if kind == "kalman":
        return co.kalman_observer(model, 1, 1e-2, G=np.eye(n), form="current")
    if kind == "reduced":
        return co.reduced_order_observer(model, poles[model.noutputs :])
    if kind == "extended":
        return co.extended_kalman_observer(wrapped(model), 1e-2, 1e-2, G=np.eye(n), P0=0.1)
    form = "prediction" if kind == "prediction" else "current"
    linear = co.discrete_observer(model, poles, form=form)
    return co.nonlinear_observer(wrapped(model), linear) if kind == "nonlinear" else linear
