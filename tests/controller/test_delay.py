"""A predictor for a dead time, and what a long delay costs."""

import pickle
import tracemalloc

import control as ct
import numpy as np
import pytest
from motor_designs import DESIGNS, LOADED, MOTOR
from nonlinear_cases import wrapped

import control_observers as co

DT = 0.02

pytestmark = pytest.mark.filterwarnings("ignore:With delay=")


def servo(design, delay, **options):
    observer, gain, usual = DESIGNS[design]
    return co.servo_controller(observer, gain, dt=DT, delay=delay, **usual, **options)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("delay", [0.005, 0.02, 0.075, 0.3, 0.315])
@pytest.mark.parametrize("limits", [None, (-0.6, 0.7)])
def test_the_response_to_the_reference_is_only_shifted(design, delay, limits):
    times = 0.005 * np.arange(801)
    shift = round(delay / 0.005)
    expected = co.loop_response(MOTOR, servo(design, 0, limits=limits), times, 1).outputs
    found = co.loop_response(MOTOR, servo(design, delay, limits=limits), times, 1).outputs
    np.testing.assert_allclose(found["volts"], expected["volts"], atol=1e-9)
    np.testing.assert_allclose(found["encoder"][shift:], expected["encoder"][:-shift], atol=1e-9)


@pytest.mark.parametrize("design", ["integral", "reduced", "cancel", "pid"])
@pytest.mark.parametrize("delay", [0.075, 0.3])
def test_a_load_leaves_no_offset(design, delay):
    response = co.loop_response(LOADED, servo(design, delay), [0, 90], 1, 0.4)
    assert response.outputs["encoder"][-1] == pytest.approx(1, abs=1e-8)


def test_a_clamped_integrator_does_not_drift_under_a_load_that_the_model_lacks():
    plant = ct.ss(-1, [[1, 1]], 1, 0, inputs=["u", "load"], outputs="y")
    observer = co.full_order_observer(plant, [-4], unknown_inputs="load")
    options = {"integral_action": True, "limits": (-1, 1), "dt": 0.05, "delay": 0.5}
    controller = co.servo_controller(observer, [2, 2], **options)
    ends = []
    for held in (20, 400):
        times = [0, held, held + 1e-6, held + 3]
        response = co.loop_response(plant, controller, times, 0.5, [-2, -2, 0, 0])
        ends.append(response.outputs["y"][-1])
    assert ends[0] == pytest.approx(ends[1], abs=1e-6)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("delay", [0.075, 0.2])
def test_the_loop_keeps_its_poles(design, delay):
    z = 1.3 * np.exp(0.4j)
    loops = [co.combine_with_feedback(MOTOR, servo(design, each)) for each in (0, delay)]
    before, after = (np.linalg.det(np.eye(loop.nstates) - loop.A / z) for loop in loops)
    assert after == pytest.approx(before, rel=1e-8)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("delay", "true_delay"), [(0.075, None), (0.3, 0.33), (0.3, 0), (0.3, 1)])
def test_every_route_has_the_same_loop(design, delay, true_delay):
    controller = pickle.loads(pickle.dumps(servo(design, delay)))
    assert controller.delay == delay
    plant = 1.1 * MOTOR
    plant.update_names(inputs="volts", outputs="encoder")
    times = DT * np.arange(120)
    closed = co.combine_with_feedback(plant, controller, delay=true_delay)
    expected = ct.step_response(closed, times).outputs
    for true in (plant, wrapped(plant)):
        found = co.loop_response(true, controller, times, 1, delay=true_delay).outputs[0]
        np.testing.assert_allclose(found, expected, atol=1e-6)
    stepper = controller.stepper()
    inputs = ct.forced_response(controller, times, [times**0, expected]).outputs[0]
    np.testing.assert_allclose([stepper.step(1, y)[0] for y in expected], inputs, atol=1e-8)

    analysis = co.loop_analysis(plant, controller, delay=true_delay)
    assert analysis.stable == (abs(closed.poles()).max() < 1)
    seconds = delay if true_delay is None else true_delay
    dense = co.loop_analysis(plant, co.observer_controller(controller), delay=seconds)
    np.testing.assert_allclose(
        analysis.sensitivity(0.9j + 0.5), dense.sensitivity(0.9j + 0.5), 1e-7
    )
    if analysis.stable:
        np.testing.assert_allclose(analysis.gain_limits, dense.gain_limits, rtol=1e-6, atol=1e-9)
        assert analysis.disk_margin == pytest.approx(dense.disk_margin, rel=1e-5)


def test_the_flywheel_keeps_its_gain():
    """The plant is from T. Veness, Controls Engineering in the FIRST Robotics Competition."""
    plant = ct.ss(-0.011 / 0.005515, 1 / 0.005515, 1, 0)
    observer = co.discrete_observer(plant, [np.exp(-0.1)], dt=0.001, form="prediction")
    assert not co.loop_analysis(plant, observer, 0.1375, delay=0.08).stable
    controller = co.servo_controller(observer, 0.1375, delay=0.08)
    analysis = co.loop_analysis(plant, controller)
    assert (round(analysis.phase_margin, 1), round(analysis.gain_limits[1], 2)) == (83.7, 2.85)

    a, b = observer.plant.A.item(), observer.plant.B.item()
    K = ct.dlqr(a, b, 1, 50)[0]
    A = np.eye(81, k=-1)
    A[0, [0, 80]], A[1, 0] = [a, b], 0
    with_delay_states = ct.dlqr(A, np.eye(81, 1, -1), np.diag([1] + [0] * 80), 50)[0]
    found = -co.servo_controller(observer, K, delay=0.08).C
    np.testing.assert_allclose(found, with_delay_states, rtol=1e-7)


@pytest.mark.filterwarnings("error:With delay=")
def test_little_margin_on_an_unstable_plant_warns():
    observer = co.full_order_observer(ct.ss(1, 1, 1, 0), [-10])
    co.servo_controller(observer, 3, dt=0.01, delay=0.1)
    with pytest.warns(co.ObserverWarning, match="little margin") as caught:
        controller = co.servo_controller(observer, 3, dt=0.01, delay=3.02)
    analysis = co.loop_analysis(ct.ss(1, 1, 1, 0), controller)
    assert analysis.stable and analysis.phase_margin < 2
    assert f"{analysis.peak_sensitivity:.3g}" in str(caught[0].message)


def test_a_steady_start_stays_steady():
    plant = ct.ss(-1, 2, 1, 0)
    observer = co.full_order_observer(plant, [-4])
    controller = co.servo_controller(observer, [2, 2], integral_action=True, dt=0.05, delay=0.62)
    response = co.loop_response(plant, controller, [0, 1, 5], 6, x0=6, initial_estimate=6, u0=3)
    np.testing.assert_allclose(response.outputs[:2].T, [[6, 3]] * 3, atol=1e-9)


@pytest.mark.parametrize("compensated", [False, True])
@pytest.mark.parametrize("is_linear", [False, True])
def test_a_long_delay_takes_little_memory(compensated, is_linear):
    plant = ct.ss(-1, 1, 1, 0)
    observer = co.discrete_observer(plant, [0.9], dt=0.001)
    tracemalloc.start()
    try:
        controller = co.servo_controller(observer, 0.5, delay=1.5 * compensated)
        true = plant if is_linear else wrapped(plant)
        response = co.loop_response(true, controller, [0, 1.5, 2.5], 1, delay=1.5)
        assert co.loop_analysis(plant, controller, delay=1.5).stable
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert response.outputs[0, 1] == 0 < response.outputs[0, 2]


def test_delays_that_cannot_be_compensated_are_refused():
    observer, gain, _ = DESIGNS["unit"]
    with pytest.raises(ValueError, match="Give dt="):
        co.servo_controller(observer, gain, delay=0.1)
    with pytest.raises(ValueError, match="continuous design with dt="):
        co.servo_controller(co.discrete_observer(MOTOR, [0.5, 0.6], dt=DT), gain, delay=0.03)
    with pytest.raises(ValueError, match="in seconds"):
        servo("unit", 800)
