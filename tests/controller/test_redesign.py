"""dt=, which samples a continuous design; limits on a norm; and a function that sees w."""

import pickle

import control as ct
import numpy as np
import pytest
from motor_designs import DESIGNS, LOADED, MOTOR, K
from scipy import linalg

import control_observers as co


@pytest.mark.parametrize("design", DESIGNS)
def test_the_response_tends_to_the_continuous_one(design):
    observer, gain, options = DESIGNS[design]
    times = np.linspace(0, 4, 41)

    def response(dt):
        controller = co.servo_controller(observer, gain, dt=dt, **options)
        return co.loop_response(LOADED, controller, times, 1, 0.5).outputs["encoder"]

    errors = [abs(response(dt) - response(None)).max() for dt in (0.01, 0.001)]
    assert errors[1] < errors[0] / 8


def test_the_gain_is_that_of_digital_redesign_and_keeps_the_steady_state():
    observer, gain, _ = DESIGNS["unit"]
    controller = co.servo_controller(observer, gain, feedfwd_gain=2, dt=0.1)
    Ac = 0.1 * (MOTOR.A - MOTOR.B @ gain)
    np.testing.assert_allclose(
        controller.K, gain @ np.linalg.solve(Ac, linalg.expm(Ac) - np.eye(2))
    )
    assert co.combine_with_feedback(MOTOR, controller).dcgain() == pytest.approx(2 / gain[0, 0])


@pytest.mark.parametrize(("design", "dt"), [("pid", 0.7), ("integral", 3)])
def test_a_period_that_loses_the_loop_warns(design, dt):
    observer, gain, options = DESIGNS[design]
    with pytest.warns(co.ObserverWarning, match="too long for this design"):
        co.servo_controller(observer, gain, dt=dt, **options)


def test_the_refusal_of_a_sampled_system_points_to_dt():
    continuous = co.servo_controller(DESIGNS["integral"][0], K, integral_action=True)
    plain = continuous.sample(0.01)
    for use in (
        lambda: co.export_c(plain),
        lambda: co.export_c(continuous),
        lambda: co.loop_response(MOTOR, plain, [0, 1]),
        lambda: co.loop_analysis(MOTOR, plain),
        lambda: co.combine_with_feedback(MOTOR, plain),
        continuous.stepper,
    ):
        with pytest.raises((TypeError, ValueError), match="give dt= to servo_controller"):
            use()


def drive(dt, **options):
    """The currents of a synchronous motor that turns at 300 rad/s."""
    signals = {"inputs": ["vd", "vq"], "outputs": ["id", "iq"]}
    plant = ct.ss([[-400, 300], [-300, -400]], 1000 * np.eye(2), np.eye(2), 0, **signals)
    gain = ct.lqr(co.add_integrators(plant), np.diag([1, 1, 1e6, 1e6]), np.eye(2))[0]
    observer = co.kalman_observer(plant, 1, 0.1)
    options = {"limits": {("vd", "vq"): 12}, "integral_action": True, "dt": dt} | options
    return plant, co.servo_controller(observer, gain, **options)


@pytest.mark.parametrize("dt", [None, 1e-4])
@pytest.mark.parametrize("anti_windup", ["clamp", 1e-3, None])
def test_the_voltage_stays_in_its_circle_and_the_integrators_do_not_wind_up(dt, anti_windup):
    plant, controller = drive(dt, anti_windup=anti_windup)
    times = np.linspace(0, 0.065, 651)
    reference = [0 * times, np.where(times < 0.05, 60, 10)]
    response = co.loop_response(plant, pickle.loads(pickle.dumps(controller)), times, reference)
    assert np.hypot(*response.outputs[2:4]).max() == pytest.approx(12, abs=1e-9)
    assert np.allclose(response.outputs[:2, -1], [0, 10], atol=0.01) == (anti_windup is not None)


def test_a_norm_limit_keeps_the_direction():
    _, limited = drive(1e-4, feedfwd_gain="unit")
    _, free = drive(1e-4, feedfwd_gain="unit", limits=None)
    v = free.stepper().step([20, 50], [0, 0])
    np.testing.assert_allclose(limited.stepper().step([20, 50], [0, 0]), 12 * v / np.hypot(*v))
    with pytest.raises(ValueError, match="no rate limits"):
        drive(1e-4, rate_limits=(-1e4, 1e4))


def test_a_function_sees_the_known_inputs():
    observer = co.discrete_observer(LOADED, [0.5, 0.6], dt=0.02)

    def law(xhat, r, w):
        return -K[:, :2] @ (xhat - [r[0], 0]) - w

    controller = co.servo_controller(observer, law, actuators="volts", tracked="encoder")
    assert controller.stepper().step(0, 0, 0.3) == pytest.approx(-0.3)
    response = co.loop_response(LOADED, controller, [0, 20], 1, 0.7)
    assert response.outputs["encoder"][-1] == pytest.approx(1, abs=1e-8)
    with pytest.raises(TypeError, match=r"\(xhat, r, w\)"):
        co.servo_controller(observer, lambda xhat: 0, actuators="volts")


@pytest.mark.parametrize("dt", [None, 5e-5])
@pytest.mark.parametrize("direction", np.arange(0, 6.2, 1.3))
def test_clamping_lets_the_voltage_turn_along_its_circle(dt, direction):
    signals = {"inputs": ["vd", "vq"], "outputs": ["id", "iq"]}
    plant = ct.ss([[-500, 2500], [-2500, -500]], 1000 * np.eye(2), np.eye(2), 0, **signals)
    pi = ct.ss(np.zeros((2, 2)), np.eye(2), 1500 * np.eye(2), 3 * np.eye(2))
    observer = co.kalman_observer(plant, 1, 0.1)
    controller = co.servo_controller(observer, pi, limits={("vd", "vq"): 12}, dt=dt)
    reachable = plant.dcgain() @ [11.5 * np.cos(direction), 11.5 * np.sin(direction)]
    response = co.loop_response(plant, controller, [0, 0.3], reachable)
    np.testing.assert_allclose(response.outputs[:2, -1], reachable, atol=1e-4)
