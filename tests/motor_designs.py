"""Continuous designs for one motor, with each kind of law."""

import control as ct
import numpy as np

import control_observers as co

s = ct.tf("s")
MOTOR = ct.ss([[0, 1], [0, -3]], [[0], [6]], [[1, 0]], 0, states=["angle", "speed"])
MOTOR.update_names(inputs="volts", outputs="encoder")
LOADED = ct.ss(MOTOR.A, [[0, 0], [6, 6]], MOTOR.C, 0, states=MOTOR.state_labels)
LOADED.update_names(inputs=["volts", "load"], outputs="encoder")
WITH_LOAD = co.add_disturbance_model(MOTOR, "constant")
K = ct.lqr(co.add_integrators(MOTOR), np.diag([10, 0.5, 20]), 1)[0]
DESIGNS = {
    "unit": (co.full_order_observer(MOTOR, [-9, -10]), K[:, :2], {"tracked": "encoder"}),
    "integral": (co.kalman_observer(MOTOR, 1, 1e-3), K, {"integral_action": True}),
    "reduced": (co.reduced_order_observer(MOTOR, [-12]), K, {"integral_action": True}),
    "cancel": (
        co.full_order_observer(WITH_LOAD, [-5, -6, -7]),
        K[:, :2],
        {"tracked": "encoder", "cancel_disturbances": True},
    ),
    "pid": (
        co.full_order_observer(WITH_LOAD, [-5, -6, -7]),
        3 + 1 / s + 0.5 * s / (0.05 * s + 1),
        {"cancel_disturbances": True},
    ),
}
