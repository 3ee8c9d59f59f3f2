"""The live filter equals the log's, and its C code equals it."""

import ctypes
import pickle

import control as ct
import numpy as np
import pytest
from cases import arbitrary_readings, assert_close, motor, needs_compiler, random_plant
from compiled import Compiled
from logs import LEVEL, VEHICLE, circling, vehicle

import control_observers as co

pytestmark = [arbitrary_readings, pytest.mark.filterwarnings("ignore:The gate left out")]
KINDS = [
    "discrete",
    "correlated",
    "continuous",
    "extended",
    "extended flow",
    "unscented",
    "unscented flow",
]


def case(kind, P0):
    """Return a plant, its filter's options, and a log with gaps, outliers and a jump."""
    rng, discrete = (
        np.random.default_rng(0),
        kind in ("discrete", "correlated", "extended", "unscented"),
    )
    t = 0.05 * np.arange(70) if discrete else np.cumsum(rng.choice([0, 0.02, 0.05, 0.11], 70))
    t = t - t[0]
    if "ed" in kind and kind != "correlated":
        (y, truth), u = circling(t, missing=0.2), np.full((1, 70), 0.4)
        plant, options = vehicle(0.05 * discrete), VEHICLE | {"method": kind.split()[0]}
        options |= {"initial_estimate": truth[:, 0] + 0.1}
    else:
        plant, (y, u) = (
            random_plant(1, dt=0.05 * discrete, feedthrough=True),
            rng.standard_normal((2, 2, 70)),
        )
        y[rng.random(y.shape) < 0.2] = np.nan
        options = {
            "QN": [1, 2],
            "RN": [[1, 0.3], [0.3, 2]],
            "operating_point": ([1, 2, 0, 0], [1, 0]),
        }
        options |= {"H": np.eye(2)} if kind == "correlated" else {}
    y[0, 15], y[0, 35:] = 90, y[0, 35:] + 2 * ("speed" in plant.params)
    return plant, options | {"P0": P0, "gate": 4}, t, y, u


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("P0", [0.1, "diffuse"])
def test_live_filter_equals_the_log(kind, P0, path):
    plant, options, t, y, u = case(kind, P0)
    variances = (
        None if kind == "correlated" else np.where(np.arange(70) % 3, np.nan, np.full(y.shape, 0.5))
    )
    run, live = (
        co.kalman_response(plant, t, y, u, variances=variances, **options),
        co.kalman_stepper(plant, **options),
    )
    for k in range(70):
        if k:
            live.predict(u[:, k - 1], t[k] - t[k - 1])
        given = None if variances is None else variances[:, k]
        assert_close(live.correct(y[:, k], u[:, k], variances=given), run.outputs[:, k])
        assert (live.rejected == run.rejected[:, k]).all()
    assert_close(live.covariance, run.covariance[..., -1])
    assert run.rejected[0, 15] and live.time == pytest.approx(t[-1])


@needs_compiler
@pytest.mark.filterwarnings("ignore:The readings that fix this diffuse start")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("P0", [0.1, "diffuse"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("double", 1e-7), ("float", 3e-3)])
def test_c_code_equals_the_live_filter(kind, P0, dtype, tolerance, tmp_path):
    plant, options, t, y, u = case(kind, P0)
    live, number = co.kalman_stepper(plant, **options), getattr(ctypes, f"c_{dtype}")
    code, n = Compiled(live, tmp_path, dtype=dtype), plant.nstates
    code.call("init", None)
    for k in range(70):
        if k:
            live.predict(u[:, k - 1], t[k] - t[k - 1])
            code.call("predict", u[:, k - 1], *[number(t[k] - t[k - 1])] * (not plant.dt))
        assert_close(
            code.call("correct", y[:, k], u[:, k], np.zeros(n)),
            live.correct(y[:, k], u[:, k]),
            tolerance,
        )
    assert_close(code.call("covariance", np.zeros((n, n))), live.covariance, tolerance)


def test_sensors_arrive_on_their_own_between_several_predictions(path):
    together, apart = (co.kalman_stepper(motor(), QN=1, RN=1, P0=2) for _ in range(2))
    together.predict([1, 0], 0.3)
    for _ in range(3):
        apart.predict({"load": 0, "volts": 1}, 0.1)
    apart.correct({"ammeter": 2})
    apart = pickle.loads(pickle.dumps(apart))
    assert_close(apart.correct([1, None]), together.correct([1, 2]))
    assert_close(apart.covariance, together.covariance)


def test_refused_call_leaves_the_filter_as_it_was(path):
    tank = ct.nlsys(lambda t, x, u, p: np.log(u) - x, states=1, inputs=1, outputs=1)
    for live in (
        co.kalman_stepper(plant, QN=1, RN=1, G=1, P0=1) for plant in (ct.ss(-1, 1, 1, 0), tank)
    ):
        live.correct(2)
        before = (live.estimate, live.covariance, live.time)
        for call, cause in [
            (lambda f: f.correct(np.inf), "finite"),
            (lambda f: f.correct([1, 2]), "length 1"),
            (lambda f: f.correct(1, variances=-1), "negative"),
            (lambda f: f.predict(np.nan, 1.0), "finite"),
            (lambda f: f.predict(1, -1), "dt must be"),
            (lambda f: f.predict(1), "dt is needed"),
            (lambda f: f.predict(dt=1), "u is needed"),
        ]:
            with pytest.raises(ValueError, match=cause):
                call(live)
            np.testing.assert_equal((live.estimate, live.covariance, live.time), before)
    with pytest.raises(ValueError, match="NaN or infinity"):
        live.predict(-1, 1)
    np.testing.assert_equal((live.estimate, live.covariance, live.time), before)


def test_discrete_plant_takes_whole_samples():
    live = co.kalman_stepper(LEVEL, QN=1, RN=1, P0=0)
    live.predict(2, dt=3)
    assert_close([live.estimate[0], live.covariance[0, 0]], [6, 3])
    with pytest.raises(ValueError, match="whole number"):
        live.predict(0, dt=1.5)
