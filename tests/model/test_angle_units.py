"""Angles that are not in radians."""

import control as ct
import numpy as np
import pytest

import control_observers as co

BOTH = ["angle", "encoder"]
DEGREES = 180 / np.pi
NAMES = {"states": ["angle", "speed"], "inputs": "volts", "outputs": "encoder"}
TIME = 0.02 * np.arange(5)


def motor(reading=1.0, rate=1.0):
    return ct.ss([[0, rate], [0, -3]], [[0], [6]], [[reading, 0]], 0, **NAMES)


def pendulum(reading=lambda angle: angle, sine=np.sin):
    def update(t, x, u, params):
        return [x[1], u[0] - sine(x[0])]

    return ct.nlsys(update, lambda t, x, u, params: [reading(x[0])], **NAMES)


def vehicle(reading):
    def update(t, x, u, params):
        return [np.cos(x[2]), np.sin(x[2]), u[0]]

    def output(t, x, u, params):
        return [reading(np.arctan2(x[1] - 4, x[0] + 3), x[2])]

    return ct.nlsys(update, output, states=["x", "y", "heading"], inputs=1, outputs="bearing")


def placed(plant):
    return co.discrete_observer(plant, [0.6, 0.7], dt=0.02)


def extended(plant, angles):
    return co.extended_kalman_observer(plant, 1, 1, dt=0.02, angles=angles)


LINEAR = [
    lambda plant, angles: co.servo_controller(placed(plant), [0, 0], angles=angles),
    lambda plant, angles: co.observer_response(placed(plant), TIME, 0 * TIME, 0, angles=angles),
]
ANY = [
    lambda plant, angles: co.kalman_response(plant, TIME, 0 * TIME, 0, 1, 1, P0=1, angles=angles),
    lambda plant, angles: co.kalman_stepper(plant, 1, 1, P0=1, dt=0.02, angles=angles),
    lambda plant, angles: co.nonlinear_observer(plant, [1, 1], angles=angles),
    extended,
]


@pytest.mark.parametrize("use", LINEAR + ANY)
@pytest.mark.parametrize(
    ("plant", "angles", "words"),
    [
        (motor(DEGREES), BOTH, "'encoder' reads 57.3 times 'angle', in degrees"),
        (motor(-57.3), "encoder", "in degrees"),
        (motor(4096 / (2 * np.pi)), "encoder", "4096 to a turn"),
        (motor(2.5), BOTH, "leave 'angle' out"),
        (motor(1 / DEGREES), BOTH, "state 'angle' is in degrees"),
        (motor(rate=DEGREES), BOTH, "state 'angle' is in degrees"),
    ],
)
def test_linear_model_in_other_units_warns(use, plant, angles, words):
    with pytest.warns(co.ObserverWarning, match=words):
        use(plant, angles)


@pytest.mark.parametrize("use", LINEAR + ANY)
@pytest.mark.parametrize(
    ("reading", "angles"),
    [(1, BOTH), (-1, BOTH), (7, BOTH), (57, BOTH), (2.5, "encoder"), (1 / DEGREES, "encoder")],
)
def test_sensor_in_radians_is_silent(use, reading, angles):
    use(motor(reading), angles)


@pytest.mark.parametrize("use", ANY)
@pytest.mark.parametrize(
    "plant",
    [
        pendulum(np.degrees),
        pendulum(lambda angle: np.degrees(angle) % 360),
        pendulum(lambda angle: np.degrees(angle + 0.05 * np.sin(angle))),
        pendulum(sine=lambda angle: np.sin(np.radians(angle))),
    ],
)
def test_nonlinear_model_in_degrees_warns(use, plant):
    with pytest.warns(co.ObserverWarning, match="angles wraps at 2 pi"):
        use(plant, BOTH)


@pytest.mark.parametrize(
    "reading",
    [
        lambda angle: angle + 0.05 * np.sin(angle),
        lambda angle: (7 * angle) % (2 * np.pi),
        lambda angle: 57 * np.arctan2(np.sin(angle), np.cos(angle)),
        lambda angle: np.arctan2(np.sin(angle), 0.8 * np.cos(angle)),
    ],
)
def test_nonlinear_sensor_in_radians_is_silent(reading):
    extended(pendulum(reading), BOTH)


@pytest.mark.parametrize("share", [0, 1])
def test_bearing_warns_only_in_degrees(share):
    angles = ["heading", "bearing"]
    extended(vehicle(lambda bearing, heading: bearing - share * heading), angles)
    with pytest.warns(co.ObserverWarning, match="'bearing'.* in degrees"):
        extended(vehicle(lambda bearing, heading: np.degrees(bearing - share * heading)), angles)


def test_relative_angle_is_silent():
    plant = ct.ss(np.zeros((2, 2)), np.eye(2), [[1, -3], [0, 1]], 0, states=["a", "b"])
    co.kalman_stepper(plant, 1, 1, dt=0.1, angles=["a", "b", "y[0]", "y[1]"])


def test_label_that_says_degrees_warns():
    plant = motor()
    plant.update_names(outputs="yaw_deg")
    with pytest.warns(co.ObserverWarning, match="by its name 'yaw_deg'"):
        extended(plant, "yaw_deg")
