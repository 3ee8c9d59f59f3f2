"""A start that is unknown: readings that come one at a time, angles, and what no sensor sees."""

import pickle
import warnings

import control as ct
import numpy as np
import pytest
from cases import assert_close, needs_compiler
from compiled import Compiled
from nonlinear_cases import wrapped
from scipy import optimize

import control_observers as co

ANCHORS, TAG = np.array([[20, 20], [30, 20], [30, 28], [20, 28.0]]), np.array([23, 25.0])
SATELLITES = 1e6 * np.array(
    [[15.6, 7.5, 20.1], [18.8, 2.8, 18.6], [17.6, 14.6, 13.5], [19.2, 0.6, 18.4], [9, -11, 22]]
)
RECEIVER = np.array([3.9e6, 0.3e6, 5.0e6, 8e4])


def stays(t, x, u, params):
    return 0 * x


def ranges(t, x, u, params):
    return np.sqrt(((ANCHORS - x) ** 2).sum(axis=1))


def pseudoranges(t, x, u, params):
    return np.sqrt(((SATELLITES - x[:3]) ** 2).sum(axis=1)) + x[3]


PROBLEMS = {"anchors": (ranges, TAG, 0.05), "satellites": (pseudoranges, RECEIVER, 3.0)}


def in_turn(name, rounds=4):
    """Return a plant at rest, its noise, a log of one reading at a time, and the least squares."""
    h, truth, sigma = PROBLEMS[name]
    n, p = len(truth), len(h(0, truth, 0, {}))
    plant = ct.nlsys(stays, h, states=n, inputs=0, outputs=p)
    readings = h(0, truth, 0, {}) + sigma * np.random.default_rng(0).standard_normal((rounds, p))
    y = np.where(np.tile(np.eye(p, dtype=bool), (rounds, 1)), readings.reshape(-1, 1), np.nan)
    best = optimize.least_squares(lambda x: (h(0, x, 0, {}) - readings).ravel() / sigma, truth)
    options = {"QN": 0, "G": np.eye(n), "RN": sigma**2, "P0": "diffuse"}
    return plant, options, y, best.x, np.linalg.inv(best.jac.T @ best.jac)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("more", [{}, {"gate": 4}, {"method": "unscented"}])
def test_readings_taken_in_turn_end_at_the_least_squares(name, more, path):
    plant, options, y, x, P = in_turn(name)
    t, sigma = 0.1 * np.arange(len(y)), np.sqrt(P.diagonal())
    filtered = co.kalman_response(plant, t, y, **options, **more)
    smoothed = co.kalman_response(plant, t, y, smooth=True, **options, **more)
    assert abs((filtered.outputs[:, -1] - x) / sigma).max() < 0.1
    assert abs((smoothed.outputs.T - x) / sigma).max() < 0.1
    assert_close(smoothed.covariance[..., 0] / P, np.ones(P.shape), 0.05)
    assert not filtered.rejected.any() and filtered.log_likelihood == smoothed.log_likelihood

    live = co.kalman_stepper(plant, **options, **more)
    for k, row in enumerate(y):
        assert_close(live.correct(row), filtered.outputs[:, k])
        live = pickle.loads(pickle.dumps(live)) if k == 1 else live
        live.predict(dt=0.1)


@needs_compiler
@pytest.mark.parametrize("name", PROBLEMS)
def test_c_asks_for_the_first_readings_in_one_call(name, tmp_path):
    plant, options, y, _, _ = in_turn(name, rounds=12)
    with pytest.warns(co.ObserverWarning, match="in one call"):
        code, truth = Compiled(co.kalman_stepper(plant, **options), tmp_path), PROBLEMS[name][1]
    code.call("init", None)
    p = y.shape[1]
    for row in [y[:p].diagonal(), *y[p:]]:
        xhat = code.call("correct", row, None, 0 * truth)
    sigma = np.sqrt(code.call("covariance", np.zeros((len(truth),) * 2)).diagonal())
    assert (abs(xhat - truth) < 4 * sigma).all()


def moving_tag(count=400):
    """Return a tag at a steady speed, its filter's options, ranges taken in turn, and its track."""
    plant = ct.nlsys(
        lambda t, x, u, params: [x[2], x[3], 0, 0],
        lambda t, x, u, params: ranges(t, x[:2], u, params),
        states=4,
        inputs=0,
        outputs=4,
    )
    t, options = 0.05 * np.arange(count), {"QN": 0.01, "G": np.eye(4)[:, 2:], "RN": 0.01, "gate": 4}
    track = TAG + np.outer(t, [0.2, -0.1])
    y = np.array([ranges(0, x, 0, {}) for x in track])
    y += 0.1 * np.random.default_rng(0).standard_normal(y.shape)
    return plant, options, t, np.where(np.arange(count)[:, None] % 4 == range(4), y, np.nan), track


@pytest.mark.filterwarnings("ignore::control_observers.ObserverWarning")
@pytest.mark.parametrize("row", [0, 2])
def test_wild_range_among_the_first_is_dropped(row):
    plant, options, t, y, track = moving_tag(80)
    y[row] += 30
    run = co.kalman_response(plant, t, y, P0="diffuse", initial_estimate=[25, 24, 0, 0], **options)
    assert abs(run.y[:2].T - track)[40:].max() < 0.5


def test_anchor_that_the_others_belie_is_not_believed():
    plant, options, t, y, track = moving_tag()
    y[100:, 1] += 3
    with pytest.warns(co.ObserverWarning, match="gate left out 75 of"):
        run = co.kalman_response(plant, t, y, P0=1, initial_estimate=[*TAG, 0, 0], **options)
    assert abs(run.y[:2].T - track).max() < 0.6


def test_tag_that_jumps_is_found_again():
    plant, options, t, y, track = moving_tag()
    moved = [ranges(0, x + 6, 0, {}) - ranges(0, x, 0, {}) for x in track[100:]]
    y[100:] += moved
    with pytest.warns(co.ObserverWarning):
        run = co.kalman_response(plant, t, y, P0=1, initial_estimate=[*TAG, 0, 0], **options)
    assert abs(run.y[:2].T - track - 6)[300:].max() < 0.6


def test_export_warns_of_a_start_that_c_may_never_fix():
    plant, options, *_ = moving_tag()
    with pytest.warns(co.ObserverWarning, match="several samples"):
        co.export_c(co.kalman_stepper(plant, P0="diffuse", **options))
    with pytest.warns(co.ObserverWarning, match="in one call"):
        co.export_c(co.kalman_stepper(plant, P0=[np.inf, np.inf, 1, 1], **options))
    co.export_c(co.kalman_stepper(plant, P0=[np.inf, 1, 1, 1], **options))


def test_export_warns_of_dynamics_that_are_nonlinear_in_an_unknown_state():
    rover = ct.nlsys(
        lambda t, x, u, params: [np.cos(x[2]), np.sin(x[2]), 0],
        lambda t, x, u, params: x[:2],
        states=3,
        inputs=0,
        outputs=2,
    )
    noise = {"QN": 1, "G": np.eye(3), "RN": 1}
    with pytest.warns(co.ObserverWarning, match="several samples"):
        co.export_c(co.kalman_stepper(rover, P0="diffuse", **noise))
    co.export_c(co.kalman_stepper(rover, P0=[np.inf, np.inf, 1], **noise))


def test_fit_of_readings_taken_in_turn():
    plant, options, y, _, _ = in_turn("satellites", rounds=100)
    fit = co.fit_noise(plant, np.arange(len(y)), y, QN=0, G=options["G"], fixed="QN")
    assert_close(fit.RN.diagonal() / np.nanvar(y, axis=0), np.ones(5), 0.05)


@pytest.mark.parametrize("heading", [1, 2.5, -3])
def test_unknown_heading_is_found_from_positions(heading):
    rover = ct.nlsys(
        lambda t, x, u, params: [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), 0, 0],
        lambda t, x, u, params: x[:2],
        states=["east", "north", "heading", "speed"],
        inputs=0,
        outputs=2,
    )
    t, noise = np.arange(30.0), 0.1 * np.random.default_rng(0).standard_normal((2, 30))
    y = np.outer([np.cos(heading), np.sin(heading)], 5 * t) + noise
    start = {"initial_estimate": [0, 0, 0, 5], "P0": [np.inf, np.inf, np.inf, 0.01]}
    run = co.kalman_response(rover, t, y, QN=0, G=np.eye(4), RN=0.01, angles="heading", **start)
    assert abs(run.outputs[2, -1] - heading) < 4 * np.sqrt(run.covariance[2, 2, -1]) < 0.01


def test_faintly_seen_state_does_not_run_away():
    """A tilt sensor and a gyro, with an error that barely shows at first."""

    def turn(t, x, u, params):
        return [x[0] + 0.01 * (u[0] + x[1] + x[2] * np.sin(x[0]) ** 3), x[1], x[2]]

    plant = ct.nlsys(
        turn,
        lambda t, x, u, params: [np.sin(x[0]), np.cos(x[0])],
        states=3,
        inputs=1,
        outputs=2,
        dt=0.01,
    )
    t = 0.01 * np.arange(400)
    truth = ct.input_output_response(plant, t, 0.5, [0.05, 0.02, 0.03])
    y = truth.outputs + 0.01 * np.random.default_rng(0).standard_normal((2, 400))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", co.ObserverWarning)
        run = co.kalman_response(plant, t, y, 0.5, QN=1e-6, RN=1e-4, P0="diffuse", smooth=True)
    assert (abs(run.outputs - truth.states) < 5 * np.sqrt(run.covariance.diagonal().T)).all()
    assert abs(run.outputs - truth.states).max() < 0.02


def test_readings_that_no_state_explains_warn():
    plant, options, y, _, _ = in_turn("anchors")
    with pytest.warns(co.ObserverWarning, match="contradict"):
        co.kalman_response(plant, np.arange(len(y)), y * [1, 0.2, 1, 0.1], **options)


@needs_compiler
@pytest.mark.parametrize("P0", ["diffuse", 100])
@pytest.mark.parametrize("wrap", [False, True])
def test_compasses_either_side_of_the_cut_average_to_it(P0, wrap, path, tmp_path):
    plant = ct.ss(0, 1, [[1], [1]], 0, states="heading", outputs=["a", "b"])
    options = {"QN": 1e-4, "RN": 1e-3, "P0": P0, "angles": ["heading", "a", "b"]}
    live = co.kalman_stepper(wrapped(plant) if wrap else plant, **options)
    readings = np.radians([179, -178])
    if path != "plain":
        code = Compiled(live, tmp_path)
        code.call("init", None)
        assert_close(np.cos(code.call("correct", readings, [0], [0]) - np.radians(180.5)), [1])
    assert_close(np.cos(live.correct(readings) - np.radians(180.5)), [1])


@pytest.mark.parametrize("rate", [-3, -0.02, 0, 0.5])
@pytest.mark.parametrize("smooth", [False, True])
def test_direction_that_no_sensor_sees_does_no_harm(rate, smooth, path):
    """In other coordinates the plant is a tracker, and a mode that nothing measures."""
    rng, t = np.random.default_rng(0), 0.1 * np.arange(300)
    tracker = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    T = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    A = T @ np.diag([1.0, 0], 1) @ T.T + rate * np.outer(T[:, 2], T[:, 2])
    plant, y = ct.ss(A, T[:, [1]], T[:, [0]].T, 0), np.sin(t) + 0.3 * rng.standard_normal(300)
    options = {"QN": 1, "RN": 0.1, "P0": "diffuse"}
    alone = co.kalman_response(tracker, t, y, 0, smooth=smooth, **options)
    run = co.kalman_response(plant, t, y, 0, smooth=smooth, **options)
    assert_close((T.T @ run.outputs)[:2], alone.outputs, 1e-6)
    assert abs(run.outputs).max() < 100
    assert np.isinf(run.covariance[0, 0, -1]) == (rate > -1)
    live = co.kalman_stepper(plant, dt=0.1, **options)
    for reading in y:
        estimate = live.correct(reading)
        live.predict(0)
    assert_close(T[:, :2].T @ estimate, alone.outputs[:, -1], 1e-6)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("wrap", [False, True])
def test_state_that_is_seen_only_late_is_as_if_the_start_were_vague(smooth, wrap, path):
    plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
    t, y = np.arange(200.0), np.random.default_rng(0).standard_normal((2, 200))
    y[0, :150], options = np.nan, {"QN": 1, "RN": 1}
    vague = co.kalman_response(plant, t, y, 0, P0=1e12, smooth=smooth, **options)
    plant = wrapped(plant) if wrap else plant
    run = co.kalman_response(plant, t, y, 0, P0="diffuse", smooth=smooth, **options)
    known = slice(0 if smooth else 150, None)
    assert_close(run.outputs[:, known], vague.outputs[:, known], 1e-6)
    assert_close(run.covariance[..., known], vague.covariance[..., known], 1e-6)
    assert np.isinf(run.covariance[0, 0, 149]) != smooth
    live = co.kalman_stepper(plant, P0="diffuse", dt=1, **options)
    for k, row in enumerate(y.T):
        estimate = live.correct(row)
        assert np.isinf(live.covariance[0, 0]) == (k < 150)
        live.predict(0)
    assert_close(estimate, vague.outputs[:, -1], 1e-6)


@pytest.mark.parametrize("P0", [[np.inf, 4], np.diag([np.inf, 4]), {"x[1]": 4, "x[0]": "diffuse"}])
def test_start_that_is_diffuse_in_one_state(P0):
    plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    run = co.kalman_response(plant, [0], [7], 0, QN=1, RN=0.5, P0=P0, initial_estimate=[0, 3])
    assert_close(run.outputs[:, 0], [7, 3])
    assert_close(run.covariance[..., 0], np.diag([0.5, 4]))
