"""Angles, an unknown start, outliers, each reading's own variance, and shared time stamps."""

import re
import warnings

import control as ct
import numpy as np
import pandas as pd
import pytest
from cases import arbitrary_readings, assert_close, motor, random_plant
from logs import LEVEL, TRACK, VEHICLE, circling, simulated, vehicle
from nonlinear_cases import wrapped
from scipy import stats
from scipy.interpolate import interp1d
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import control_observers as co

METHODS = ["extended", "unscented"]


def still(output, states=1, outputs=1):
    return ct.nlsys(lambda t, x, u, p: x, output, states=states, inputs=1, outputs=outputs, dt=True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("dt", [0, 0.05])
def test_angles_pass_the_cut_from_an_unknown_start(method, smooth, dt, path):
    t = 0.05 * np.arange(120)
    y, truth = circling(t, missing=0.2)
    options = {"P0": "diffuse", "initial_estimate": [-1, 1, 0], "method": method, "smooth": smooth}
    run = co.kalman_response(vehicle(dt), t, y, 0.4, **VEHICLE, **options)
    error = truth - run.outputs
    error[2] = np.angle(np.exp(1j * error[2]))
    assert (abs(error) < 4 * np.sqrt(run.covariance.diagonal().T)).all() and abs(error).max() < 0.4
    assert abs(run.outputs[2]).max() <= np.pi and run.path.startswith("traced") == (path != "plain")


@pytest.mark.parametrize("smooth", [False, True])
def test_linear_filter_on_wrapped_readings_equals_that_on_whole_ones(smooth, path):
    plant = ct.ss(
        TRACK.A, TRACK.B, TRACK.C, 0, 0.1, states=["turn", "rate"], outputs=["encoder", "gyro"]
    )
    t, y, _ = simulated(plant, 300, 4, 0.01, missing=0.1)
    options = {"QN": 4, "RN": 0.01, "P0": 1, "smooth": smooth}
    whole = co.kalman_response(plant, t, y, 0, **options).outputs
    y[0] %= 2 * np.pi
    found = co.kalman_response(plant, t, y, 0, angles=["turn", "encoder"], **options).outputs
    assert_close(np.exp(1j * found[0]), np.exp(1j * whole[0]))
    with pytest.warns(co.ObserverWarning, match=r"whole turn.*angles=\['encoder'\]"):
        co.kalman_response(plant, t, y, 0, **options)


@pytest.mark.parametrize("kind", ["corrected", "extended"])
@pytest.mark.parametrize("dt", [0, 0.05])
def test_observers_take_angles(kind, dt, path):
    t, options = 0.05 * np.arange(80), {"angles": VEHICLE["angles"]}
    y, truth = circling(t)
    observer = co.extended_kalman_observer(vehicle(dt), P0=0.1, **VEHICLE)
    if kind == "corrected":
        observer = co.nonlinear_observer(vehicle(dt), np.diag([0, 0, 0.3 if dt else 6]), **options)
    run = co.observer_response(observer, t, y, 0.4, initial_estimate=truth[:, 0])
    assert abs(np.exp(1j * run.outputs[2]) - np.exp(1j * truth[2])).max() < 0.1


@arbitrary_readings
@pytest.mark.parametrize("seed", range(5))
def test_diffuse_start_equals_the_exact_one_of_statsmodels(seed, path):
    plant = random_plant(seed, dt=True)
    _, y, _ = simulated(
        ct.ss(0.5 * np.eye(4), plant.B, plant.C, 0, True), 30, 1, 1, seed, missing=0.3
    )
    peer = KalmanSmoother(2, 4, design=plant.C, transition=plant.A, obs_cov=np.diag([1.0, 2]))
    peer.bind(np.asfortranarray(y))
    peer["selection"], peer["state_cov"], peer.filter_univariate = np.eye(4), np.eye(4), True
    peer.initialize(Initialization(4, "diffuse"))
    exact = peer.smooth()
    run = co.kalman_response(
        plant, range(30), y, 0, QN=1, RN=[1, 2], G=np.eye(4), P0="diffuse", smooth=True
    )
    assert_close(run.outputs, exact.smoothed_state, 1e-7)
    assert_close(run.covariance, exact.smoothed_state_cov, 1e-6)
    assert run.log_likelihood == pytest.approx(exact.llf, rel=1e-8)


@pytest.mark.parametrize("smooth", [False, True])
def test_what_the_log_never_tells_stays_infinite(smooth, path):
    plant = ct.ss(np.eye(3), np.zeros((3, 1)), [[0.3, 0.7, 0], [0, 0, 1]], 0, True)
    y = [[1, 1, 1, 1], [np.nan, np.nan, 4, 6]]
    run = co.kalman_response(plant, range(4), y, 0, QN=0, RN=2, P0="diffuse", smooth=smooth)
    assert np.isinf(run.covariance[0, 0]).all() and np.isinf(run.covariance[2, 2, 0]) != smooth
    assert_close(plant.C @ run.outputs[:, -1], [1, 5])
    assert run.covariance[2, 2, -1] == pytest.approx(1)


def test_variances_weigh_each_reading(path):
    y, variances = np.array([1.0, 2, np.nan, 4] * 3), np.array([1.0, 4, 0, np.nan] * 3)
    run = co.kalman_response(LEVEL, range(12), y, 0, QN=0, RN=2, P0="diffuse", variances=variances)
    assert run.outputs[0, -1] == pytest.approx(np.average([1, 2, 4], weights=[1, 1 / 4, 1 / 2]))
    with pytest.raises(ValueError, match="variances has nan for 'gauge' at index 3"):
        co.kalman_response(LEVEL, range(12), y, 0, QN=0, variances=variances)


def test_gate_leaves_outliers_out_as_if_they_were_missing(path):
    t, y, _ = simulated(TRACK, 400, 1, 0.1)
    wild = np.random.default_rng(1).random(y.shape) < 0.03
    options = {"QN": 1, "RN": 0.1, "P0": 1, "smooth": True}
    gated = co.kalman_response(TRACK, t, y + 30 * wild, 0, gate=5, **options)
    clean = co.kalman_response(TRACK, t, np.where(wild, np.nan, y), 0, **options)
    assert (gated.rejected == wild).all()
    # Beyond the gate, the density is in proportion to 1 / e^2, and has the normal tail's mass.
    e, edge = gated.residuals[wild], 5 * np.sqrt(gated.residual_covariance.diagonal().T[wild])
    outliers = np.log(stats.norm.sf(5) * edge / e**2).sum()
    assert gated.log_likelihood == pytest.approx(clean.log_likelihood + outliers)
    assert_close(gated.outputs, clean.outputs)
    assert_close(gated.residual_covariance, clean.residual_covariance)
    with pytest.warns(co.ObserverWarning, match="pass gate="):
        co.kalman_response(TRACK, t, y + 30 * wild * (t > 5) * (t < 8), 0, **options)


def test_gate_recovers_after_a_real_jump_but_not_against_a_twin_sensor(path):
    t, y, x = simulated(LEVEL, 200, 1e-4, 0.01)
    options = {"QN": 1e-4, "RN": 0.01, "P0": 1, "gate": 4}
    with pytest.warns(co.ObserverWarning, match="real jump"):
        run = co.kalman_response(LEVEL, t, y + 9 * (t >= 100), 0, **options)
    assert abs(run.outputs[0, 125:] - x[0, 125:] - 9).max() < 0.2
    twins = ct.ss(1, 1, [[1], [1]], 0, True)
    with pytest.warns(co.ObserverWarning, match="left out 100 of 200"):
        run = co.kalman_response(twins, t, [y[0], y[0] + 9 * (t >= 100)], 0, **options)
    assert abs(run.outputs - x)[0, 20:].max() < 0.2


@arbitrary_readings
@pytest.mark.parametrize("plant", [motor(), motor(0.1), wrapped(motor())])
@pytest.mark.parametrize("smooth", [False, True])
def test_rows_that_share_a_time_equal_one_row(plant, smooth, path):
    t, (y, u) = 0.1 * np.arange(20), np.random.default_rng(0).standard_normal((2, 2, 20))
    apart = np.where(np.tile(np.eye(2), 20), y.repeat(2, axis=1), np.nan)
    options = {"QN": 1, "RN": 1, "smooth": smooth}
    found = co.kalman_response(plant, t.repeat(2), apart, u.repeat(2, axis=1), **options)
    assert_close(
        found.outputs[:, 1::2], co.kalman_response(plant, t, y, u, **options).outputs, 1e-7
    )


@arbitrary_readings
@pytest.mark.parametrize("dt", [0, 0.1])
def test_noise_inputs_and_operating_point(dt, path):
    plant, t, rng = motor(dt), 0.1 * np.arange(30), np.random.default_rng(0)
    y, u, (x0, u0, y0) = (
        rng.standard_normal((2, 30)),
        rng.standard_normal(30),
        ([1, 2, 3], 4, [5, 6]),
    )
    plain = co.kalman_response(plant[:, "volts"], t, y, u, QN=2, RN=1, G=plant.B[:, 1:])
    options = {"QN": 2, "RN": 1, "noise_inputs": "load"}
    assert_close(
        co.kalman_response(wrapped(plant), t, y, u, **options).outputs, plain.outputs, 1e-6
    )
    whole, point = (y + np.c_[y0], u + u0), {"operating_point": (x0, [u0, 7], y0)}
    assert_close(
        co.kalman_response(plant, t, *whole, **options, **point).outputs, plain.outputs + np.c_[x0]
    )
    observer = co.kalman_observer(plant, 2, 1, noise_inputs="load")
    expected = co.observer_response(observer, t, y, u).outputs + np.c_[x0]
    assert_close(co.observer_response(observer, t, *whole, **point).outputs, expected)


def test_noise_that_the_default_g_drops_is_reported():
    plant = ct.ss(0.5, 0, 1, 0, True)
    for call in (
        lambda: co.kalman_observer(plant, 1, 1),
        lambda: co.kalman_response(plant, [0], [0], 0, QN=1, RN=1),
        lambda: co.kalman_stepper(wrapped(plant), QN=1, RN=1),
        lambda: co.extended_kalman_observer(wrapped(plant), 1, 1),
        lambda: co.riccati_response(plant, [0], 1, 1, 1),
    ):
        with pytest.warns(co.ObserverWarning, match=r"QN has no effect.*G=np.eye\(1\)"):
            call()


def test_slopes_are_right_at_map_coordinates(path):
    def run(origin):
        plant = ct.nlsys(
            lambda t, x, u, p: [x[0] + 0.01 * np.sin(x[1]), x[1]],
            lambda t, x, u, p: np.hypot(x[0] - origin, 3),
            states=2,
            inputs=0,
            outputs=1,
            dt=True,
        )
        options = {"QN": 0, "RN": 1e-4, "P0": 0.01, "initial_estimate": [origin + 4, 0.5]}
        return co.kalman_response(plant, range(9), 5 + 0.004 * np.arange(9), **options)

    assert_close(run(5e6).outputs - [[5e6], [0]], run(0).outputs, 1e-5)


@pytest.mark.parametrize(
    "table", [interp1d([0, 1], [3, 4.2]), lambda x: np.interp(x, [0, 1], [3, 4.2])]
)
@pytest.mark.parametrize("edge", [0, 1])
def test_slope_at_the_edge_of_a_table(table, edge, path):
    plant, options = still(lambda t, x, u, p: table(x[0])), {"QN": 0, "RN": 1e-2, "P0": 1}
    run = co.kalman_response(plant, [0], [3.6], 0, initial_estimate=edge, **options)
    assert run.outputs[0, 0] == pytest.approx(edge + (0.5 - edge) * 1.44 / 1.45)


@pytest.mark.parametrize("method", METHODS)
def test_output_with_no_reading_may_be_undefined(method, path):
    plant = still(lambda t, x, u, p: [x[0], np.log(x[0])], outputs=2)
    y = [[3, 3, 3], [np.nan, np.nan, np.log(3)]]
    run = co.kalman_response(plant, range(3), y, 0, QN=0, RN=1e-4, P0=100, method=method)
    assert run.outputs[0, -1] == pytest.approx(3, abs=1e-3)


def test_wrong_start_and_wrong_noise_are_told_apart():
    t, y, _ = simulated(LEVEL, 200, 0.01, 1)
    with pytest.warns(co.ObserverWarning, match="the start is wrong.*diffuse"):
        co.kalman_response(LEVEL, t, y + 228, 0, QN=0.01, RN=1)
    assert (
        co.kalman_response(LEVEL, t, y + 228, 0, QN=0.01, RN=1, P0="diffuse")
        .diagnostics()
        .consistent
    )
    with pytest.warns(co.ObserverWarning, match="noise levels"):
        co.kalman_response(LEVEL, t, y, 0, QN=1e-4, RN=0.01)


@arbitrary_readings
@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        ({"RN": [1 / 9, 0.1]}, r"RN of 'gps' looks (8|9)(\.\d)? times too small"),
        ({"RN": [9, 0.1]}, r"RN of 'gps' looks (8|9|10)(\.\d)? times too large"),
        ({"QN": 0.01}, "QN looks too small"),
        ({"inputs": 1}, "too low on average"),
    ],
)
def test_diagnostics_name_what_is_wrong(change, verdict):
    t, y, _ = simulated(TRACK, 3000, 1, [1, 0.1])
    found = co.kalman_response(
        TRACK, t, y, **({"inputs": 0, "QN": 1, "RN": [1, 0.1]} | change)
    ).diagnostics()
    assert re.search(verdict, str(found)) and not found.consistent
    assert found.plot().axes.shape == (2, 2)


def test_right_models_raise_few_false_alarms():
    alarms = 0
    for seed in range(300):
        t, y, _ = simulated(TRACK, [30, 150][seed % 2], 1, [1, 0.1], seed, missing=0.1)
        alarms += (
            not co.kalman_response(TRACK, t, y, 0, QN=1, RN=[1, 0.1], P0=1).diagnostics().consistent
        )
    assert alarms <= 3


def test_an_observers_residuals_are_tested_by_their_own_scatter():
    t, y, _ = simulated(TRACK, 500, 1, [1, 0.1])
    found = co.observer_response(co.kalman_observer(TRACK, 1, [1, 0.1]), t, y, 0).diagnostics()
    assert found.consistent and np.isnan(found.nis).all()


@arbitrary_readings
def test_degrees_given_as_angles_are_pointed_out():
    compass, t = ct.ss(0, 1, 1, 0, states="heading", outputs="compass"), np.arange(100.0)
    options = {"QN": 1, "RN": 1, "angles": ["heading", "compass"], "P0": "diffuse"}
    with pytest.warns(co.ObserverWarning, match="look like degrees"):
        co.kalman_response(compass, t, 5 * t % 360, 5, **options)
    with pytest.warns(co.ObserverWarning, match="look like degrees"):
        co.kalman_response(compass, t, 90 + t, 1, **options)
    with pytest.warns(co.ObserverWarning, match="look like degrees"):
        co.kalman_response(compass, t, 90 + t, 1, variances=4 + 0 * t, **options | {"RN": 0.01})


def test_radians_that_run_on_for_many_turns_are_not_taken_for_degrees():
    shaft, t = ct.ss(0, 1, 1, 0, states="angle", outputs="encoder"), np.arange(100.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", co.ObserverWarning)
        found = co.kalman_response(shaft, t, t, 1, QN=0.01, RN=0.01, angles="encoder", P0=1)
    np.testing.assert_allclose(found.outputs[0], t, atol=1e-9)


def test_a_live_step_may_be_a_duration():
    for step in (pd.Timedelta("300ms"), np.timedelta64(300, "ms")):
        live = co.kalman_stepper(TRACK, QN=1, RN=1, P0=1)
        live.predict(0, step)
        assert live.time == pytest.approx(0.3)


def test_masked_time_is_missing():
    times = np.ma.masked_equal([0, 1, 2, 1e20], 1e20)
    run = co.kalman_response(ct.ss(-1, 1, 1, 0), times, [0, 0, 0, np.nan], 0, QN=1, RN=1, P0=1)
    assert run.time.tolist() == [0, 1, 2]
