"""A linear system as K, such as a PID, with a disturbance observer beside it."""

import pickle

import control as ct
import numpy as np
import pytest

import control_observers as co

s = ct.tf("s")
PLANT = ct.ss([[-4, -0.2], [5, -10]], [[2], [0]], [[0, 1]], 0, inputs="volts", outputs="speed")
LOADED = ct.ss(PLANT.A, [[2, 2], [0, 0]], PLANT.C, 0, inputs=["volts", "load"], outputs="speed")
MODEL = co.add_disturbance_model(PLANT, "constant")
PI = 8 + 25 / s
PID = PI + 0.4 * s / (0.01 * s + 1)
TIME = np.linspace(0, 3, 3001)


def beside(K, pole=-30, **options):
    observer = co.full_order_observer(MODEL, [pole] * 3)
    return co.servo_controller(observer, K, cancel_disturbances=True, **options)


@pytest.mark.parametrize(
    ("pole", "peak", "phase"), [(-10, 0.063, 41), (-30, 0.036, 44), (-100, 0.013, 67)]
)
def test_the_observer_changes_the_load_response_and_the_margins(pole, peak, phase):
    controller = beside(PI, pole)
    load = co.loop_response(LOADED, controller, TIME, 0, 1).outputs["speed"]
    analysis = co.loop_analysis(PLANT, controller)
    assert (round(float(load.max()), 3), round(analysis.phase_margin)) == (peak, phase)
    assert analysis.state_feedback.phase_margin == pytest.approx(ct.margin(PLANT * PI)[1])


@pytest.mark.parametrize("K", [PI, PID, ct.tf(5, 1), 5 * (s + 3) / (s + 20), PI * (s + 1) / s])
def test_the_response_to_the_reference_is_what_it_was(K):
    expected = ct.step_response(ct.feedback(PLANT * K), TIME).outputs
    controller = beside(K)
    found = co.loop_response(PLANT, controller, TIME, 1).outputs["speed"]
    np.testing.assert_allclose(found, expected, atol=1e-9)
    wired = ct.interconnect([PLANT, controller], inplist="r[0]", outlist="speed")
    np.testing.assert_allclose(ct.step_response(wired, TIME).outputs, expected, atol=1e-8)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(controller)).K(2j), K(2j), rtol=1e-10)


@pytest.mark.parametrize("dt", [0, 0.02])
def test_a_coupled_compensator_of_two_loops_is_kept(dt):
    plant = ct.ss([[-1, 0.3], [0.2, -2]], np.eye(2), np.eye(2), 0)
    K = ct.ss(ct.combine_tf([[2 + 1 / s, 0.5 / (s + 4)], [0.1 / s, 3 + 2 / s + s / (s + 9)]]))
    K = ct.similarity_transform(K, np.eye(K.nstates) + 0.3)
    model = co.add_disturbance_model(plant, "constant")
    observer = co.kalman_observer(model, 1, 0.01, G=np.eye(4), dt=dt or None)
    K = K.sample(dt, "tustin") if dt else K
    controller = co.servo_controller(observer, K, cancel_disturbances=True, limits=(-9, 9))
    assert sum(label.startswith("integral") for label in controller.state_labels) == 2
    times = 0.02 * np.arange(200)
    closed = ct.feedback((plant.sample(dt) if dt else plant) * K, np.eye(2))
    expected = ct.forced_response(closed, times, np.outer([1, -0.5], times**0)).outputs
    found = co.loop_response(plant, controller, times, [1, -0.5]).outputs[:2]
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("anti_windup", ["clamp", 0.05])
def test_limits_and_anti_windup_are_those_of_a_pid_written_by_hand(anti_windup):
    dt, kp, ki, kd, a = 0.01, 8, 0.25, 6, 0.6
    z = ct.tf([1, 0], 1, dt)
    K = kp + ki / (z - 1) + kd * (z - 1) / (z - a)
    controller = beside(K, dt=dt, limits=(-5, 5), anti_windup=anti_windup)
    sampled, x, integral, derivative, last, expected = PLANT.sample(dt), np.zeros(2), 0, 0, 0, []
    for _ in range(300):
        e = 1 - x[1]
        derivative, last = a * derivative + kd * (e - last), e
        v = kp * e + integral + derivative
        u = np.clip(v, -5, 5)
        if anti_windup == "clamp":
            integral += 0 if (v - u) * e > 0 else ki * e
        else:
            integral += ki * e + (u - v) * dt / anti_windup
        x = sampled.A @ x + sampled.B[:, 0] * u
        expected.append(u)
    found = co.loop_response(PLANT, controller, dt * np.arange(300), 1).outputs["volts"]
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_bumpless_start_gives_no_derivative_kick():
    stepper = beside(PID, dt=0.005).stepper()
    x = np.linalg.solve(-PLANT.A, PLANT.B[:, 0] * 2)
    stepper.reset([*x, 0], u=2)
    inputs = [stepper.step(x[1] + 0.1, x[1])[0] for _ in range(2)]
    np.testing.assert_allclose(inputs, [2, 2 + 25 * 0.005 * 0.1], atol=1e-10)


def test_a_missing_measurement_is_replaced_by_its_estimate():
    controller, sampled = beside(8 + 0.4 * s / (0.01 * s + 1), dt=0.005), PLANT.sample(0.005)
    complete, gappy, x = controller.stepper(), controller.stepper(), np.zeros(2)
    for k in range(50):
        u = complete.step(1, x[1])
        assert gappy.step(1, np.nan if k % 3 else x[1]) == pytest.approx(u, abs=1e-9)
        x = sampled.A @ x + sampled.B @ u


def test_a_nonlinear_plant_with_feedthrough_is_simulated_like_the_linear_one():
    true = ct.ss(PLANT.A, PLANT.B, PLANT.C, 0.01, inputs="volts", outputs="speed")
    functions = ct.nlsys(
        lambda t, x, u, params: true.A @ x + true.B @ u,
        lambda t, x, u, params: true.C @ x + true.D @ u,
        states=2, inputs="volts", outputs="speed",
    )  # fmt: skip
    found, expected = (co.loop_response(p, beside(PI), TIME[:300], 1) for p in (functions, true))
    np.testing.assert_allclose(found.outputs, expected.outputs, atol=1e-6)


def test_what_cannot_be_a_controller_is_refused_with_the_way_out():
    discrete = co.discrete_observer(MODEL, [0.7, 0.8, 0.9], dt=0.01)
    with pytest.raises(ValueError, match=r"(?i)filter"):
        beside(PI + s)
    with pytest.raises(ValueError, match=r"K.sample\(0.01, 'tustin'\)"):
        co.servo_controller(discrete, PI)
    with pytest.raises(ValueError, match="has its own"):
        beside(PI, integral_action=True)
    with pytest.raises(TypeError, match="servo_controller"):
        co.loop_analysis(PLANT, discrete, PI)
    with pytest.warns(co.ObserverWarning, match="check its sign"):
        beside(-PI)
    with pytest.warns(co.ObserverWarning, match="double integrator"):
        beside(PI * (s + 1) / s, limits=(-5, 5))
