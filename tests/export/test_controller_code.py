"""A controller's C code equals its stepper, and no value passed in does harm."""

import control as ct
import numpy as np
import pytest
from cases import assert_close, needs_compiler
from compiled import Compiled, run_main
from nonlinear_cases import arm_controller, pendulum, wrapped

import control_observers as co

pytestmark = needs_compiler

SHAFT = ct.ss(
    [[0, 1], [0, -1]],
    [[0, 0], [1, -1]],
    [[1, 0]],
    0,
    states=["angle", "speed"],
    inputs=["volts", "load"],
    outputs="encoder",
)
OBSERVER = co.kalman_observer(SHAFT, 1, 1e-3, dt=0.02, form="current")
K = np.array([6, 3, 0.08])
BAD = [np.nan, np.inf, -np.inf, 1e38, -1e30, 1e15]


def servo(K=K, **options):
    usual = {"actuators": "volts", "integral_action": True, "limits": (-2, 3)}
    return co.servo_controller(OBSERVER, K, **(usual | options))


def swinging():
    linear = co.discrete_observer(pendulum().linearize([0, 0], 0), [0.8, 0.85], dt=0.02)
    observer = co.nonlinear_observer(pendulum(), linear, dt=0.02)
    return co.servo_controller(observer, K, integral_action=True, limits=(-2, 3))


CONTROLLERS = {
    "clamping": servo,
    "back-calculation": lambda: servo(anti_windup=0.3),
    "no anti-windup": lambda: servo(anti_windup=None),
    "rate limits": lambda: servo(rate_limits=(-30, 20)),
    "angles": lambda: servo(angles=["angle", "encoder"]),
    "measured load": lambda: servo(cancel_disturbances=True, feedfwd_gain="unit"),
    "function": lambda: servo(lambda x, r: r - 6 * np.tanh(x[0]) - 3 * x[1] - 0.08 * x[2]),
    "nonlinear observer": swinging,
    "arm": lambda: arm_controller(limits=(-2, 3)),
}


def signals(controller, count):
    """Yield r, y and w of a run that saturates, with gaps."""
    rng, has_load = np.random.default_rng(0), "load" in controller.input_labels
    for k in range(count):
        y = np.nan if rng.random() < 0.2 else 0.7 * np.sin(k / 15) + 0.01 * rng.standard_normal()
        yield [np.sign(np.sin(k / 25))], [y], [np.cos(k / 9)] if has_load else None


@pytest.mark.parametrize("name", CONTROLLERS)
@pytest.mark.parametrize(("dtype", "tolerance"), [("double", 1e-7), ("float", 1e-3)])
def test_c_equals_the_stepper(name, dtype, tolerance, tmp_path):
    controller = CONTROLLERS[name]()
    stepper, code = controller.stepper(), Compiled(controller, tmp_path, dtype=dtype)
    code.call("init", None)
    for k, (r, y, w) in enumerate(signals(controller, 150)):
        u = stepper.step(r, y, w)
        assert_close(code.call("step", r, y, w, [0]), u, tolerance)
        assert code.status == 0
        if 60 < k < 80:
            stepper.applied(0.25)
            code.call("applied", [0.25])
    assert code.selftest() == 0


@pytest.mark.parametrize("name", CONTROLLERS)
@pytest.mark.parametrize("dtype", ["double", "float"])
def test_bad_value_is_refused_with_the_state_unchanged_or_does_no_harm(name, dtype, tmp_path):
    controller = CONTROLLERS[name]()
    code, (r, y, w) = Compiled(controller, tmp_path, dtype=dtype), next(signals(controller, 1))
    for bad in BAD:
        for position in range(3 if w else 2):
            code.call("init", None)
            before = code.call("step", r, y, w, [0])
            given = [[bad] if i == position else each for i, each in enumerate([r, y, w])]
            u = code.call("step", *given, [0])
            assert -2 <= u[0] <= 3 and (code.status != 1 or u == before)
            if not np.isfinite(bad):
                assert code.status == (0 if position == 1 else 1)  # such a reading is no reading
            for _ in range(5):
                assert -2 <= code.call("step", r, y, w, [0])[0] <= 3
            assert code.status == 0
        code.call("applied", [bad])
        assert np.isfinite(bad) or code.status == 1
        code.call("init", [bad] * controller.observer.noutputs)
        assert np.isfinite(bad) or code.status == 1
        assert -2 <= code.call("step", r, y, w, [0])[0] <= 3


@pytest.mark.parametrize("kind", ["current", "reduced", "nonlinear"])
def test_shaft_that_keeps_turning_loses_no_digits_in_float(kind, tmp_path):
    shaft = SHAFT[:, "volts"]
    observer = co.discrete_observer(shaft, [0.5, 0.6], dt=0.05, form="current")
    if kind == "reduced":
        observer = co.reduced_order_observer(shaft.sample(0.05), [0.5])
    if kind == "nonlinear":
        observer = co.nonlinear_observer(wrapped(shaft), observer, dt=0.05)
    controller = co.servo_controller(observer, [6, 3], tracked=0, angles=["x[0]", "encoder"])
    body = """
        float y = 0, u = 0;
        for (int k = 0; k < 200000; k++) {
            y = (float)remainder(k, 6.283185307179586);
            unit_step(&s, &y, &y, 0, &u);
            u = 20;
            unit_applied(&s, &u);
        }
        show(s.xhat[0] - y); show(s.xhat[1]);"""
    code = co.export_c(controller, name="unit", dtype="float")
    assert_close(run_main(tmp_path, code, body), [0, 20], 1e-5)


def test_refused_step_leaves_no_trace(tmp_path):
    controller = servo(rate_limits=(-30, 20))
    stepper, code = controller.stepper(), Compiled(controller, tmp_path)
    code.call("init", None)
    for r, y, w in signals(controller, 40):
        code.call("step", [np.nan], y, w, [0])
        assert code.status == 1
        assert_close(code.call("step", r, y, w, [0]), stepper.step(r, y, w))


def test_tuned_gains_and_limits_act_as_a_design_with_them_would(tmp_path):
    options = {"cancel_disturbances": True, "feedfwd_gain": "unit"}
    code = co.export_c(servo(rate_limits=(-9, 9), **options), name="unit", tunable=["K", "limits"])
    body = """
        double r = 1, w = 0.3, y, u;
        s.settings.K[0] = 9; s.settings.K[2] = 0.2;
        s.settings.high[0] = 1.5; s.settings.rise[0] = 20;
        for (int k = 0; k < 90; k++) { y = k / 60.0; unit_step(&s, &r, &y, &w, &u); show(u); }
        s.settings.K[1] = NAN;
        show(unit_step(&s, &r, &y, &w, &u));
        s.settings.K[1] = 3; s.settings.low[0] = 2;
        show(unit_step(&s, &r, &y, &w, &u));"""
    *inputs, bad_gain, crossed = run_main(tmp_path, code, body)
    stepper = servo([9, 3, 0.2], limits=(-2, 1.5), rate_limits=(-9, 20), **options).stepper()
    assert_close(inputs, [stepper.step(1, k / 60, 0.3)[0] for k in range(90)])
    assert bad_gain == crossed == 1


def test_arm_goes_from_model_to_firmware(tmp_path):
    """The true arm, integrated in C, is heavier than designed for; firmware tells the observer."""
    code = co.export_c(arm_controller(), name="arm", dtype="float", tunable="weight")
    body = """
        float r = 1, y, u;
        double angle = 0, speed = 0;
        s.settings.weight = 11;
        for (int k = 0; k < 400; k++) {
            y = (float)angle;
            if (arm_step(&s, &r, &y, 0, &u)) return 1;
            for (int i = 0; i < 20; i++) {
                speed += 0.001 * (u - 11 * sin(angle) - 0.2 * speed - 1.5);
                angle += 0.001 * speed;
            }
        }
        show(angle); show(s.xhat[2]);"""
    angle, load = run_main(tmp_path, code, body)
    assert load == pytest.approx(1.5, abs=1e-3)
    assert 25 * (1 - angle) == pytest.approx((11 - 9.81) * np.sin(angle), abs=1e-3)


def test_nonlinear_observer_alone_equals_its_replay(tmp_path):
    observer, t = arm_controller().observer, 0.02 * np.arange(60)
    replay = co.observer_response(observer, t, np.sin(t), np.cos(t)).outputs
    code = Compiled(observer, tmp_path)
    code.call("init", None)
    for y, u, xhat in zip(np.sin(t), np.cos(t), replay.T):
        assert_close(code.call("correct", [y], [u], np.zeros(3)), xhat, 1e-7)
        code.call("predict", [u])


def test_function_that_cannot_be_traced_is_refused():
    with pytest.raises(ValueError, match="cannot be exported"):
        co.export_c(servo(lambda x, r: [[-1.0, -2.0][int(x[1]) % 2] * x[2]]))


@pytest.mark.parametrize("tunable", [(), "K"])
def test_servo_with_an_integrator_crosses_pi_as_state_feedback_does(tunable, tmp_path):
    """From 3 rad to -3, the short way is a step of 2 pi - 6 for a law in which nothing wraps."""
    controller = servo(limits=None, angles=["angle", "encoder"])
    A, B = OBSERVER.plant.A, OBSERVER.plant.B[:, 0]
    x, xi, expected = np.zeros(2), 0.0, []
    for _ in range(400):
        expected.append(-K @ [*x, xi])
        x, xi = A @ x + B * expected[-1], xi + x[0] - (2 * np.pi - 6)
    body = f"""
        double x[2] = {{3, 0}}, r = -3, u = 0;
        unit_resume(&s, x, &u);
        for (int k = 0; k < 400; k++) {{
            unit_step(&s, &r, x, 0, &u), show(u);
            x[0] += {A[0, 1]:.17g} * x[1] + {B[0]:.17g} * u;
            x[1] = {A[1, 1]:.17g} * x[1] + {B[1]:.17g} * u;
        }}"""
    code = co.export_c(controller, name="unit", tunable=tunable)
    assert_close(run_main(tmp_path, code, body), expected, 1e-7)
