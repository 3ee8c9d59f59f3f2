"""Doing what a message says leads to the right result, with no other refusal or warning."""

import warnings
from functools import partial

import control as ct
import numpy as np
import pytest
from cases import assert_close, assert_poles, swept_peak
from nonlinear_cases import wrapped
from right_values import (
    delayed,
    ends_as_the_filter,
    equals,
    estimates_in_c,
    has,
    has_phase_margin,
    has_poles,
    is_kalman,
    kalman_gain,
    settles_at,
)

import control_observers as co

A, B, C = [[0, 1], [0, -1]], [[0], [1]], [[1, 0]]
MOTOR = ct.ss(A, B, C, 0, states=["angle", "speed"], inputs="volts", outputs="encoder")
SAMPLED, UNTIMED = MOTOR.sample(0.1), ct.ss([[1, 1], [0, 0.5]], B, C, 0, True)
LOADED = ct.ss(A, [[0, 0], [1, 1]], C, 0, inputs=["volts", "load"])
BOTH, IDLE = ct.ss(A, B, np.eye(2), 0), ct.ss(A, np.zeros((2, 1)), C, 0)
DELAYED = ct.ss([[1, 1], [0, 0]], B, C, 0, 1)
K, POLES, T, Y = [[6, 4]], [-8, -9], 0.1 * np.arange(30), 0.3 * np.sin(0.1 * np.arange(30) + 1)
FULL, DISCRETE = co.full_order_observer(MOTOR, POLES), co.kalman_observer(MOTOR, 1, 0.01, dt=0.1)
SERVO = co.servo_controller(DISCRETE, K)
UNCERTAIN = co.add_disturbance_model(MOTOR)
SPEED_ONLY, LAG = ct.ss(A, B, [[0, 1]], 0), ct.ss(-1, 1, 1, 0)
DIRECT, HIDDEN = ct.ss(-1, 1, 1, 1), ct.ss(np.diag([-1, -2]), B, [[0, 1]], 0)
WASHOUT = ct.ss([[0, 1], [-1, -1]], B, [[0, 1], [1, 0]], 0)
BIASED = ct.ss([[-1, 1], [0, 0]], [[1], [0]], C, 0)
PENDULUM = ct.nlsys(
    lambda t, x, u, params: [x[1], u[0] - np.sin(x[0] - 0.5) - x[1]],
    lambda t, x, u, params: x[:1],
    states=2,
    inputs=1,
    outputs=1,
)
SWING = co.kalman_observer(PENDULUM.linearize([0.5, 0], 0), 1, 0.01, dt=0.1)
KI = ct.lqr(co.add_integrators(MOTOR), np.eye(3), 1)[0]
NOISE = np.random.default_rng(0).standard_normal(300)
LONG = 0.1 * np.arange(300)
GAPPED = np.where(np.arange(30) == 9, np.nan, Y)
SLOW = MOTOR.sample(1)
FEEDTHROUGH = ct.ss(0.5, 1, 1, 4, 1)
SWINGING = ct.ss([[0, 1], [-1, -1]], B, C, 0)
FAST_K = ct.place(SAMPLED.A, SAMPLED.B, np.exp([-1.5, -1.6]))
DISCRETE_GAIN = kalman_gain(MOTOR, RN=0.01, dt=0.1).ravel()
SWINGS_AS_DESIGNED = has_phase_margin(SWINGING.sample(0.1), SWING, K)


def call(function, *arguments, **options):
    return partial(function, *arguments, **options)


def filtered(plant=MOTOR, t=T, y=Y, inputs=0, **options):
    return call(co.kalman_response, plant, t, y, inputs, **({"QN": 1, "RN": 1} | options))


def live(plant=MOTOR, **options):
    return co.kalman_stepper(plant, QN=1, RN=1, **options)


def long_log(y, plant=LAG, **options):
    return filtered(plant, 0.1 * np.arange(len(y)), y, **options)


def fitted(plant=LAG, **options):
    return call(co.fit_noise, plant, LONG, NOISE, 0, **options)


def swinging(operating_point):
    servo = co.servo_controller(SWING, K, operating_point=operating_point)
    return call(co.loop_analysis, PENDULUM, servo)


def limited(observer, gain):
    return call(co.servo_controller, observer, gain, limits=(-1, 1))


def holding(gain, observer=FULL):
    return call(co.servo_controller, observer, gain, integral_action=True)


def coasted(**step):
    stepper = live(P0=1, initial_estimate=[0, 1])
    stepper.predict(0, **step)
    return stepper.estimate


def coasts_for(dt):
    return equals([1 - np.exp(-dt), np.exp(-dt)])


def restarted(controller, u):
    stepper = controller.stepper()
    stepper.reset(u=u)
    return stepper.step(0, 0)


def filters(plant=MOTOR, t=T, y=Y, **noise):
    return ends_as_the_filter(plant, t, y, **noise)


def filters_with_correlation(run):
    """In steady state the innovations are those of the predictor."""
    L = kalman_gain(SAMPLED, NN=0.1)
    innovations = ct.forced_response(ct.ss(SAMPLED.A - L @ C, L, -SAMPLED.C, 1, 0.1), T, Y)
    assert_close(run.residuals[0], innovations.outputs)


def meets_its_bound(observer):
    L = observer.gain
    error = ct.ss(A - L @ C, np.hstack([B, -L]), np.eye(2), 0)
    assert 0.9 * observer.gamma < swept_peak(error) <= observer.gamma


def estimates_the_load(observer):
    """If the motor stands still under 1 volt, the load is -1."""
    assert_close(observer.dcgain() @ [0, 1], [0, 0, -1])


def finds_unit_sensor_noise(fit):
    assert fit.RN_interval[0, 0] < 1 < fit.RN_interval[0, 1] < 1.5


def saturates_at(low, high):
    def check(controller):
        rest = controller.initial_state()
        for reference, limit in ((-100, low), (100, high)):
            assert_close(controller.output(0, rest, [reference] * len(limit) + [0]), limit)

    return check


def follows_state_feedback(response):
    """With a right model and a right start, the observer has no effect."""
    loop = ct.ss(SAMPLED.A - SAMPLED.B @ K, SAMPLED.B, C, 0, 0.1)
    assert_close(response.outputs["encoder"], ct.step_response(loop, T).outputs)


#: Words of the advice: a call that gets it; either the keywords to change, or another call; and
#: the check of what that returns.
CASES = {
    "give the sampling period dt=": (
        call(co.discrete_observer, MOTOR, [0.1, 0.2]),
        {"dt": 0.1},
        has_poles([0.1, 0.2]),
    ),
    "use form='prediction'": (
        call(co.discrete_observer, DELAYED, [0.1, 0.2], form="current"),
        {"form": "prediction"},
        has_poles([0.1, 0.2]),
    ),
    "Pass filter_gain=": (
        call(co.discrete_observer, SAMPLED, gain=[0.5, 0.5], form="current"),
        {"gain": None, "filter_gain": [0.5, 0.5]},
        has("gain", SAMPLED.A @ [[0.5], [0.5]]),
    ),
    "pass z-plane poles": (
        call(co.discrete_observer, UNTIMED, s_poles=POLES),
        {"s_poles": None, "poles": [0.1, 0.2]},
        has_poles([0.1, 0.2]),
    ),
    "Sample faster": (
        call(co.discrete_observer, MOTOR, s_poles=[-1 + 40j, -1 - 40j], dt=0.1),
        {"dt": 0.01},
        has_poles(np.exp([-0.01 + 0.4j, -0.01 - 0.4j])),
    ),
    "Use discrete_observer with dt=": (
        call(co.full_order_observer, MOTOR, "deadbeat"),
        call(co.discrete_observer, MOTOR, "deadbeat", dt=0.1),
        has_poles([0, 0]),
    ),
    "choose one output with sensors=": (
        call(co.full_order_observer, BOTH, POLES, method="ackermann"),
        {"sensors": 0},
        has_poles(POLES),
    ),
    "Leave dt out, or": (
        call(co.kalman_observer, SAMPLED, 1, 1, dt=0.2),
        {"dt": None},
        is_kalman(SAMPLED),
    ),
    "reduced_order_observer or dt=": (
        call(co.kalman_observer, MOTOR, 1, 0),
        {"dt": 0.1},
        is_kalman(MOTOR, RN=0, dt=0.1),
    ),
    r"pass G=np.eye\(2\)": (
        filtered(IDLE, P0=1),
        {"G": np.eye(2)},
        filters(IDLE, P0=1, G=np.eye(2)),
    ),
    "Leave gamma out": (
        call(co.hinf_observer, MOTOR, gamma=1e-3),
        {"gamma": None},
        meets_its_bound,
    ),
    "write unknown_inputs in place": (
        call(co.kalman_observer, LOADED, 1, 1, G=B, noise_inputs="load"),
        {"noise_inputs": None, "unknown_inputs": "load"},
        is_kalman(MOTOR),
    ),
    "Sample the plant first": (
        call(co.kalman_observer, MOTOR, 1, 1, 0.1, dt=0.1),
        call(co.kalman_observer, SAMPLED, 1, 1, 0.1),
        is_kalman(SAMPLED, NN=0.1),
    ),
    "model the input with add_disturbance_model": (
        call(co.unknown_input_observer, LOADED, POLES, unknown_inputs="load"),
        lambda: co.full_order_observer(
            co.add_disturbance_model(LOADED, channels="load"), [-7, -8, -9], unknown_inputs="load"
        ),
        estimates_the_load,
    ),
    "Use control.ss": (
        call(co.add_disturbance_model, MOTOR, ct.tf(1, [1, 0])),
        call(co.add_disturbance_model, MOTOR, ct.ss(ct.tf(1, [1, 0]))),
        has_poles([0, -1, 0]),
    ),
    "Use full_order_observer or kalman_observer": (
        call(co.nonlinear_observer, wrapped(MOTOR), gain=co.reduced_order_observer(MOTOR, [-9])),
        {"gain": FULL},
        lambda observer: has_poles(POLES)(observer.linearize([0, 0], [0, 0])),
    ),
    "For P0='diffuse' use kalman_response": (
        call(co.extended_kalman_observer, wrapped(MOTOR), 1, 1, P0="diffuse"),
        filtered(wrapped(MOTOR), P0="diffuse"),
        filters(P0="diffuse"),
    ),
    "single sample.*pass P0='diffuse'": (
        filtered(t=[0], y=[1]),
        {"P0": "diffuse"},
        lambda run: assert_close(run.outputs[0], [1]),
    ),
    "no steady state; if the start is unknown": (
        filtered(QN=0),
        {"P0": "diffuse"},
        filters(QN=0, P0="diffuse"),
    ),
    "NaN and RN": (filtered(variances=Y - 1), {"variances": Y + np.nan}, filters()),
    "If that is so, pass inputs=0": (filtered(inputs=None), filtered(), filters()),
    "a row with NaN measurements": (
        filtered(SAMPLED, np.delete(T, 9), Y[1:]),
        filtered(SAMPLED, y=GAPPED),
        filters(SAMPLED, y=GAPPED),
    ),
    "Design for the log's rate": (
        filtered(SAMPLED, 2 * T),
        filtered(MOTOR.sample(0.2), 2 * T),
        filters(MOTOR.sample(0.2), 2 * T),
    ),
    "give the usual step dt=": (
        call(live, initial_estimate=[1, 0]),
        {"dt": 0.1},
        has("estimate", [1, 0]),
    ),
    "dt is needed": (call(coasted), {"dt": 0.1}, coasts_for(0.1)),
    "For varying steps use the continuous plant": (
        call(live(SAMPLED).predict, 0, 0.15),
        call(coasted, dt=0.15),
        coasts_for(0.15),
    ),
    "Pass only the first": (
        call(co.combine_with_feedback, MOTOR, FULL, K=ct.lqr(MOTOR, np.eye(2), 1)),
        {"K": ct.lqr(MOTOR, np.eye(2), 1)[0]},
        has_poles(POLES, ct.lqr(MOTOR, np.eye(2), 1)[2]),
    ),
    "Design the observer on add_disturbance_model": (
        call(co.servo_controller, observer=FULL, K=K, cancel_disturbances=True),
        {"observer": co.full_order_observer(UNCERTAIN, [-7, -8, -9])},
        settles_at(MOTOR, [1 / 6], load=2),
    ),
    "design K on add_integrators": (
        call(co.servo_controller, FULL, K=K, integral_action=MOTOR.C),
        {"K": ct.lqr(co.add_integrators(MOTOR), np.eye(3), 1)[0], "integral_action": "encoder"},
        settles_at(MOTOR, [1], load=2),
    ),
    "give None or infinity": (
        call(co.servo_controller, FULL, K, limits=(np.nan, 1)),
        {"limits": (None, 1)},
        settles_at(MOTOR, [-2], reference=-12),
    ),
    "leave u out": (call(restarted, SERVO, u=1), {"u": None}, equals([0])),
    "tracked=": (
        call(co.servo_controller, co.full_order_observer(BOTH, POLES), K, feedfwd_gain="unit"),
        {"tracked": 0},
        settles_at(BOTH, [1, 0]),
    ),
    "design the observer with dt=": (
        call(co.combine_with_feedback, MOTOR, observer=FULL, K=K, delay=0.02),
        {"observer": DISCRETE},
        lambda loop: equals([0.1])([loop.dt]),
    ),
    "Pass the continuous plant": (
        call(co.loop_analysis, sys=SAMPLED, observer=SERVO, delay=0.02),
        {"sys": MOTOR},
        has_phase_margin(delayed(MOTOR, 0.1, 0.02), DISCRETE, K),
    ),
    "Leave it out here": (
        call(co.combine_with_feedback, MOTOR, SERVO, K=K),
        {"K": None},
        has_poles(DISCRETE.A, SAMPLED.A - SAMPLED.B @ K),
    ),
    "Pass the plant as a StateSpace": (
        call(co.combine_with_feedback, sys=ct.tf(MOTOR), observer=SERVO, outlist="x"),
        {"sys": MOTOR},
        lambda loop: assert_close(loop.dcgain(), [[1 / 6], [0]]),
    ),
    "kalman_observer with dt=": (
        call(co.export_c, observer=FULL),
        {"observer": DISCRETE},
        estimates_in_c(DISCRETE_GAIN),
    ),
    "dt=": (
        call(co.export_c, observer=FULL.sample(0.1)),
        {"observer": DISCRETE},
        estimates_in_c(DISCRETE_GAIN),
    ),
    "K does not apply": (call(co.export_c, live(P0=1), K=K), {"K": None}, estimates_in_c([0.5, 0])),
    "Use dtype='double'": (
        call(co.export_c, co.full_order_observer(ct.ss(0.5, 1e40, 1, 0, 1), [0.1]), dtype="float"),
        {"dtype": "double"},
        estimates_in_c([0.4]),
    ),
    "Design it on sys.linearize": (
        call(co.nonlinear_observer, PENDULUM, gain=co.full_order_observer(LAG, [-9])),
        {"gain": co.full_order_observer(PENDULUM.linearize([0.5, 0], 0), POLES)},
        lambda observer: has_poles(POLES)(observer.linearize([0.5, 0], [0.5, 0])),
    ),
    "or use full_order_observer": (
        call(co.discrete_observer, MOTOR, POLES),
        call(co.full_order_observer, MOTOR, POLES),
        has_poles(POLES),
    ),
    "Give model the timebase of sys": (
        call(co.add_disturbance_model, SAMPLED, model=ct.ss(1, 0, 1, 0, 0.2)),
        {"model": ct.ss(1, 0, 1, 0, 0.1)},
        has_poles(SAMPLED.A, [1]),
    ),
    "repeats another. Remove it": (
        call(co.add_disturbance_model, MOTOR, model=["constant", "ramp"]),
        {"model": "ramp"},
        has_poles(A, [0, 0]),
    ),
    "Pick fewer with channels=": (
        call(co.add_disturbance_model, LOADED),
        {"channels": "load"},
        has("A", [[0, 1, 0], [0, -1, 1], [0, 0, 0]]),
    ),
    "Disturb fewer outputs": (
        call(co.add_disturbance_model, BOTH, at="output"),
        {"channels": 1},
        has("C", [[1, 0, 0], [0, 1, 1]]),
    ),
    "another disturbance. Add a sensor": (
        call(co.add_disturbance_model, WASHOUT[0, :]),
        call(co.add_disturbance_model, WASHOUT),
        has("A", [[0, 1, 0], [-1, -1, 1], [0, 0, 0]]),
    ),
    "Add a sensor that sees it": (
        call(co.kalman_observer, SPEED_ONLY, 1, 1),
        call(co.kalman_observer, BOTH, 1, 1),
        is_kalman(BOTH),
    ),
    "set dt to the plant's timebase": (
        call(co.faster_poles, [0.5, 0.8]),
        {"dt": 0.1},
        equals([0.5**4, 0.8**4]),
    ),
    "Give 1 pole for the rest": (
        call(co.full_order_observer, HIDDEN, poles=POLES),
        {"poles": [-8]},
        has_poles([-8, -1]),
    ),
    "or all 2 with it included": (
        call(co.full_order_observer, HIDDEN, poles=POLES),
        {"poles": [-8, -1]},
        has_poles([-8, -1]),
    ),
    "Use method='auto'": (
        call(co.full_order_observer, BOTH, POLES, method="ackermann"),
        {"method": "auto"},
        has_poles(POLES),
    ),
    "Give every sensor some noise": (
        call(co.kalman_observer, MOTOR, 1, RN=0),
        {"RN": 1e-9},
        is_kalman(MOTOR, RN=1e-9),
    ),
    "or use reduced_order_observer": (
        call(co.kalman_observer, MOTOR, 1, 0),
        call(co.reduced_order_observer, MOTOR, [-9]),
        has_poles([-9]),
    ),
    "reaches every state": (
        call(co.kalman_observer, BIASED, 1, 1),
        {"G": np.eye(2)},
        is_kalman(BIASED, G=np.eye(2)),
    ),
    "Pass P0. The cause": (filtered(wrapped(BIASED)), {"P0": 1}, filters(BIASED, P0=1)),
    "Give poles alone": (
        call(co.luenberger_observer, HIDDEN, F=[[-5]], G=[[1]]),
        call(co.luenberger_observer, HIDDEN, poles=[-1]),
        has_poles([-1]),
    ),
    "Move it": (
        call(co.luenberger_observer, MOTOR, F=[[-1]], G=[[1]]),
        {"F": [[-2]]},
        has("state_map", [[0.5, -0.5]]),
    ),
    "or leave G out": (
        call(co.luenberger_observer, MOTOR, F=[[-1]], G=[[1]]),
        {"G": None},
        has_poles([-1]),
    ),
    "Choose one with sensors=": (
        call(co.observability_form, BOTH),
        {"sensors": 0},
        lambda form: assert_close(form[0].A, A),
    ),
    "2 always suffice": (call(co.reconstruct_state, MOTOR, y=[1]), {"y": [1, 0]}, equals([1, 0])),
    "each needs a sensor of its own": (
        call(co.unknown_input_observer, LOADED, POLES, unknown_inputs="load"),
        call(co.unknown_input_observer, ct.ss(A, LOADED.B, BOTH.C, 0), POLES, unknown_inputs=1),
        lambda observer: assert_close(observer.state_map @ LOADED.B[:, 1], [0, 0]),
    ),
    "and fit_noise": (
        long_log(30 * NOISE),
        lambda: long_log(30 * NOISE, RN=co.fit_noise(LAG, LONG, 30 * NOISE, 0).RN)(),
        lambda run: assert_close(run.diagnostics().nis, [1], 0.02),
    ),
    "Convert them with np.radians": (
        long_log(90 + 5 * NOISE, MOTOR, RN=25, P0="diffuse", angles="encoder"),
        long_log(np.radians(90 + 5 * NOISE), MOTOR, RN=0.0076, P0="diffuse", angles="encoder"),
        filters(MOTOR, LONG, np.radians(90 + 5 * NOISE), RN=0.0076, P0="diffuse"),
    ),
    "name it in fixed=": (
        fitted(HIDDEN, G=np.eye(2)),
        {"QN": 1, "fixed": "QN[0]"},
        finds_unit_sensor_noise,
    ),
    "or an entry such as": (fitted(RN=1, fixed="R"), {"fixed": "RN[0]"}, has("RN", [[1]])),
    "Give that sensor some noise": (
        filtered(LAG, y=np.exp(-T), QN=0, RN=0, P0=1),
        {"RN": 1e-6},
        filters(LAG, y=np.exp(-T), QN=0, RN=1e-6, P0=1),
    ),
    "Start again after that gap": (
        filtered(ct.ss(1, 1, 1, 0), [0, 1, 2000, 2001], Y[:4], P0=1),
        filtered(ct.ss(1, 1, 1, 0), [2000, 2001], Y[:2], P0="diffuse"),
        filters(ct.ss(1, 1, 1, 0), [2000, 2001], Y[:2], P0="diffuse"),
    ),
    "combined with NN or H": (
        filtered(SAMPLED, NN=0.1, variances=Y + 1),
        {"variances": None},
        filters_with_correlation,
    ),
    "put the sensors' noise in RN": (
        filtered(wrapped(DIRECT), inputs=None, noise_inputs=0),
        {"noise_inputs": None, "unknown_inputs": 0, "G": 1},
        filters(DIRECT, G=1),
    ),
    "does not apply to a linear plant": (filtered(params={"mass": 1}), {"params": None}, filters()),
    "discrete already. Leave dt out": (
        call(live, SAMPLED, dt=0.2),
        {"dt": None},
        lambda stepper: assert_close(SAMPLED.A @ stepper.correct(1), kalman_gain(SAMPLED).ravel()),
    ),
    "K is needed": (
        call(co.combine_with_feedback, MOTOR, FULL),
        {"K": K},
        has_poles(POLES, [-2, -3]),
    ),
    "Say which you mean with a dict": (
        call(
            co.servo_controller, co.kalman_observer(LOADED, 1, 1), K * 2, limits=[(-1, 1), (0, 5)]
        ),
        {"limits": {"volts": (-1, 1), "load": (0, 5)}},
        saturates_at([-1, 0], [1, 5]),
    ),
    "With dt, gain must be a discrete observer": (
        call(co.nonlinear_observer, PENDULUM, gain=FULL, dt=0.1),
        {"gain": SWING},
        lambda observer: assert_poles(
            observer.linearize([0.5, 0], [0.5, 0]).A, SWING.poles(), 1e-5
        ),
    ),
    "limits are crossed": (
        call(co.servo_controller, FULL, K, limits=(1, -1)),
        {"limits": (-1, 1)},
        saturates_at([-1], [1]),
    ),
    "Use a full-order observer in prediction form": (
        limited(co.discrete_observer(FEEDTHROUGH, [0], form="current"), 0.5),
        limited(co.discrete_observer(FEEDTHROUGH, [0]), 0.5),
        settles_at(FEEDTHROUGH, [1.5], reference=0.5),
    ),
    "change the sign of its last columns": (
        holding(KI * [1, 1, -1]),
        holding(KI),
        settles_at(MOTOR, [1], load=2),
    ),
    "multiply its last columns by dt": (
        holding(KI, DISCRETE),
        holding(KI * [1, 1, 0.1], DISCRETE),
        settles_at(SAMPLED, [1], load=2),
    ),
    "Its sign looks wrong": (
        call(co.servo_controller, FULL, K=np.negative(K)),
        {"K": K},
        settles_at(MOTOR, [1 / 6]),
    ),
    "Design it on the sampled plant": (
        call(co.servo_controller, DISCRETE, K=ct.place(A, B, [-15, -16])),
        {"K": FAST_K},
        settles_at(SAMPLED, [1 / FAST_K[0, 0]]),
    ),
    "Track another output": (
        call(co.servo_controller, co.full_order_observer(WASHOUT, POLES), K, tracked=0),
        {"tracked": 1},
        settles_at(WASHOUT, [0, 1]),
    ),
    "Give it integral_action": (
        call(SERVO.stepper().reset, u=1),
        call(restarted, holding(KI * [1, 1, 0.1], DISCRETE)(), u=1),
        equals([1]),
    ),
    "Choose a K that makes it stable": (
        call(co.combine_with_feedback, MOTOR, FULL, K=[[0, 1]], feedfwd_gain="unit"),
        {"K": K},
        lambda loop: assert_close(loop.dcgain(), 1),
    ),
    "Check that it is in seconds": (
        call(co.loop_response, MOTOR, SERVO, timepts=1e9 * T, reference=1),
        {"timepts": T},
        follows_state_feedback,
    ),
    "looks transposed": (
        call(co.kalman_observer, UNCERTAIN, 1, 1, G=np.eye(3)[1:]),
        {"G": np.eye(3)[1:].T},
        is_kalman(UNCERTAIN, G=np.eye(3)[:, 1:]),
    ),
    "Give exactly one of": (
        call(co.full_order_observer, MOTOR, POLES, gain=[1, 1]),
        {"gain": None},
        has_poles(POLES),
    ),
    "Sort the log by time": (filtered(t=T[::-1]), filtered(), filters()),
    "Give nlsys outputs=": (
        filtered(ct.nlsys(PENDULUM.updfcn, PENDULUM.outfcn, states=2, inputs=1), P0=1),
        filtered(PENDULUM, y=np.full(30, 0.5), P0=1, initial_estimate=[0.5, 0]),
        lambda run: assert_close(run.outputs[:, -1], [0.5, 0]),
    ),
    "Find one with control.find_operating_point": (
        swinging(([0, 0], 0, 0)),
        swinging(ct.find_operating_point(PENDULUM, [0, 0], 0)),
        SWINGS_AS_DESIGNED,
    ),
    "Give servo_controller an operating_point": (
        swinging(None),
        swinging(([0.5, 0], 0)),
        SWINGS_AS_DESIGNED,
    ),
    r"Give operating_point=\(states, inputs, outputs": (
        swinging(([0.5, 0], 0, 0)),
        swinging(([0.5, 0], 0, 0.5)),
        SWINGS_AS_DESIGNED,
    ),
    "Choose them with control.ss": (
        call(co.full_order_observer, ct.tf(MOTOR), POLES),
        call(co.full_order_observer, ct.ss(ct.tf(MOTOR)), POLES),
        has_poles(POLES),
    ),
    "Use sys.linearize, or": (
        call(co.kalman_observer, PENDULUM, 1, 1),
        call(co.extended_kalman_observer, PENDULUM, 1, 1),
        lambda observer: assert_close(
            observer.initial_state([0.5, 0])[[2, 4]], kalman_gain(SWINGING).ravel(), 1e-5
        ),
    ),
    "or pass the continuous plant": (
        call(co.kalman_observer, sys=SAMPLED, QN=1, RN=1, dt=0.2),
        {"sys": MOTOR},
        is_kalman(MOTOR, dt=0.2),
    ),
    "on a plant with that timebase": (
        call(co.combine_with_feedback, SAMPLED, observer=FULL, K=K),
        {"observer": co.kalman_observer(SAMPLED, 1, 1)},
        has_poles(SAMPLED.A - kalman_gain(SAMPLED) @ C, SAMPLED.A - SAMPLED.B @ K),
    ),
    "in place of dt=True": (
        call(
            co.combine_with_feedback,
            MOTOR,
            observer=co.kalman_observer(UNTIMED, 1, 1),
            K=[0.1, 0.3],
        ),
        lambda: co.combine_with_feedback(MOTOR, co.kalman_observer(MOTOR, 1, 1, dt=1), [0.1, 0.3]),
        has_poles(SLOW.A - kalman_gain(MOTOR, dt=1) @ C, SLOW.A - SLOW.B @ [[0.1, 0.3]]),
    ),
}


@pytest.mark.parametrize("advice", CASES)
def test_following_advice_gives_the_right_value(advice):
    refused, remedy, check = CASES[advice]
    with warnings.catch_warnings():
        warnings.simplefilter("error", co.ObserverWarning)
        with pytest.raises((ValueError, TypeError, co.ObserverWarning), match=advice):
            refused()
        result = remedy() if callable(remedy) else refused(**remedy)
    check(result)
