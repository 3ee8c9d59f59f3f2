"""A stiff motor under huge observer gains, against state feedback, which needs no observer."""

import control as ct
import numpy as np
import pytest

import control_observers as co

J, FRICTION, TORQUE, R, L = 3.2284e-6, 3.5077e-6, 0.0274, 4, 2.75e-6
A = [[0, 1, 0], [0, -FRICTION / J, TORQUE / J], [0, -TORQUE / L, -R / L]]
MOTOR = ct.ss(A, [[0], [0], [1 / L]], [[1, 0, 0]], 0, states=["angle", "speed", "current"])
AUGMENTED = co.add_integrators(MOTOR)
K = ct.place(AUGMENTED.A, AUGMENTED.B, [-100 + 100j, -100 - 100j, -200, -300])
TIME = np.linspace(0, 0.2, 501)


def expected():
    loop = ct.ss(AUGMENTED.A - AUGMENTED.B @ K, [[0], [0], [0], [-1]], [[1, 0, 0, 0]], 0)
    return ct.step_response(loop, TIME).outputs


def angle(plant, observer, limits=None):
    controller = co.servo_controller(observer, K, integral_action=True, limits=limits)
    return co.loop_response(plant, controller, TIME, 1).outputs[0]


@pytest.mark.filterwarnings("ignore:The gains are so large")
@pytest.mark.parametrize("limits", [None, (-1e3, 1e3)])
@pytest.mark.parametrize("last", [-1200, -R / L])
def test_observer_that_starts_on_the_state_changes_nothing(last, limits):
    observer = co.full_order_observer(MOTOR, [-1000, -1100, last])
    assert angle(MOTOR, observer, limits) == pytest.approx(expected(), abs=1e-6)


def test_advised_observers_are_right_on_a_plant_with_more_states():
    states = [*MOTOR.state_labels, "idle"]
    A_larger = np.pad(MOTOR.A, (0, 1)) - np.diag([0, 0, 0, 1])
    larger = ct.ss(A_larger, np.vstack([MOTOR.B, 0]), [[1, 0, 0, 0]], 0, states=states)
    kept = co.full_order_observer(MOTOR, [-1000, -1100, MOTOR.poles().real.min()])
    for observer in (kept, co.kalman_observer(MOTOR, 1, 1e-6)):
        assert angle(larger, observer) == pytest.approx(expected(), abs=1e-4)
