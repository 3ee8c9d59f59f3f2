"""Gain schedules: between their points, at their points, and on the nonlinear plant."""

import pickle
from functools import cache, partial

import control as ct
import numpy as np
import pytest
from cases import needs_compiler
from compiled import Compiled, run_main
from scheduled_plants import TANKS, bicycle, car, driver, rider, tank_design
from scipy import optimize

import control_observers as co


@cache
def tanks(dt=None, law="integral", on="level", **options):
    design = partial(tank_design, dt=dt, law=law, **options)
    return co.gain_schedule(design, [0.2, 20], gainsched_indices=on)


@cache
def lane_keeper(**options):
    return co.gain_schedule(partial(driver, **options), [2, 8, 30], gainsched_indices="speed")


def estimator(v, form="current"):
    return co.kalman_observer(car(v), 1, 1e-2, dt=0.02, form=form)


def test_three_points_leave_the_bicycle_unstable_between_them():
    with pytest.warns(co.ObserverWarning, match="is unstable"):
        schedule = co.gain_schedule(rider, [0.5, 5, 10], gainsched_indices="v", refine=False)
    speeds = {"v": np.linspace(0.5, 10, 96)}
    sweep = co.loop_sweep(lambda params: bicycle(params["v"]), schedule, parameters=speeds)
    np.testing.assert_allclose(sweep.stable_ranges, [(0.5, 0.58), (1.23, 10)], atol=0.01)
    assert "UNSTABLE" in str(schedule)


def test_placed_points_keep_the_margin_of_the_bicycle():
    schedule = co.gain_schedule(rider, [0.5, 10], gainsched_indices="v")
    assert len(schedule.points) == 7
    for v in np.geomspace(0.5, 10, 40):
        found, exact = (
            co.loop_analysis(bicycle(v), c).disk_margin for c in (schedule.at(v), rider(v))
        )
        assert found > 0.9 * exact
    assert "moves slowly" in str(schedule.summary())
    assert len(schedule.plot().axes) == 3


@pytest.mark.parametrize("dt", [None, 0.1])
@pytest.mark.parametrize(
    ("law", "on"),
    [("integral", "level"), ("integral", "upper"), ("unit", "level"), ("pid", "level")],
)
def test_the_nonlinear_loop_has_the_frozen_poles_at_each_equilibrium(dt, law, on):
    schedule = tanks(dt, law, on)
    loop = co.combine_with_feedback(TANKS, schedule)
    for level in (schedule.points[2], 0.7, 13.0):
        rest = loop.initial_state([level, level], [level, level])
        rest = settled(loop, rest, level, dt)
        found = np.linalg.eigvals(ct.linearize(loop, rest, level).A)
        frozen = co.combine_with_feedback(TANKS, schedule.at(level))
        expected = np.linalg.eigvals(ct.linearize(frozen, frozen.initial_state(None), 0).A)
        shift = float(bool(dt))
        for pole in expected:
            assert abs(found - pole).min() < 0.05 * abs(pole - shift), (level, pole, found)


def settled(loop, state, level, dt):
    def drift(x):
        return loop.dynamics(0, x, [level]) - bool(dt) * x

    state = state + (dt is not None) * drift(state)
    state[np.array(loop.state_labels) == "variable"] = level
    state[np.isin(loop.state_labels, ["has_variable", "has_estimate"])] = 1
    return optimize.root(drift, state, tol=1e-12).x


@pytest.mark.parametrize("dt", [None, 0.1])
def test_the_tanks_follow_steps_over_their_whole_range(dt):
    times = np.arange(0, 600, 0.5)
    reference = np.repeat([1, 9, 16, 4], 300)
    response = co.loop_response(TANKS, tanks(dt, limits=(0, 4)), times, reference, x0=[1, 1])
    np.testing.assert_allclose(response.outputs["level"][:300], 1, atol=2e-3)
    np.testing.assert_allclose(response.outputs["level"][299::300], [1, 9, 16, 4], atol=1e-5)


def test_a_regulator_whose_operating_point_follows_its_sensor_warns():
    with pytest.warns(co.ObserverWarning, match="changes the poles much"):
        tanks(law="plain")


@pytest.mark.parametrize("dt", [None, 0.02])
@pytest.mark.parametrize(("speed", "point"), [(8, 8), (1, 2), (40, 30)])
@pytest.mark.parametrize("anti_windup", ["clamp", 0.2])
def test_held_at_a_point_it_is_the_design_there(dt, speed, point, anti_windup):
    options = {"dt": dt, "limits": (-0.1, 0.1), "rate_limits": (-1, 1), "anti_windup": anti_windup}
    schedule = pickle.loads(pickle.dumps(lane_keeper(**options)))
    start = {"x0": [0.5, 0], "initial_estimate": [0.3, 0.01]}
    times = np.linspace(0, 4, 41)
    found = co.loop_response(car(point), schedule, times, 2, {"speed": speed}, **start)
    expected = co.loop_response(car(point), driver(point, **options), times, 2, **start)
    np.testing.assert_allclose(found.outputs, expected.outputs, atol=1e-6)


def test_a_moving_variable_makes_no_jump_and_a_missing_one_is_held():
    moving, held, gappy = (lane_keeper().stepper() for _ in range(3))
    for stepper in (moving, held, gappy):
        for _ in range(5):
            stepper.step(1, 0.2, 3)
    gappy = pickle.loads(pickle.dumps(gappy))
    assert gappy.step(1, 0.2, np.nan) == held.step(1, 0.2, 3)

    # In the prediction form the estimate does not change with the variable either.
    def design(v):
        return co.servo_controller(estimator(v, "prediction"), driver(v).K, integral_action=True)

    schedule = co.gain_schedule(design, [2, 30], gainsched_indices="speed")
    inputs = []
    for last in (3, 25):
        stepper = schedule.stepper([1, 0.1])
        inputs.append([stepper.step(1, 0.2, speed) for speed in (3, 3, last)][-1])
    assert inputs[0] == pytest.approx(inputs[1], abs=1e-12)


def test_a_bumpless_start_uses_the_gain_at_the_variable():
    stepper = tanks(0.1).stepper()
    stepper.reset(u=1.5)
    assert stepper.step(9, 7) == pytest.approx(1.5)
    np.testing.assert_allclose(stepper.estimate, 7, atol=0.05)


@pytest.mark.parametrize("form", ["current", "prediction"])
def test_a_scheduled_observer_is_the_textbook_one_with_interpolated_matrices(form, tmp_path):
    schedule = co.gain_schedule(
        partial(estimator, form=form), [2, 9, 30], gainsched_indices="speed"
    )
    rng = np.random.default_rng(0)
    y, u, speeds = rng.normal(size=60), rng.normal(size=60), np.linspace(1, 33, 60)
    z, expected = np.zeros(2), []
    for signals in zip(y, u, speeds):
        frozen = schedule.at(signals[2])
        expected.append(frozen.C @ z + frozen.D @ signals[:2])
        z = frozen.A @ z + frozen.B @ signals[:2]
    response = co.observer_response(schedule, 0.02 * np.arange(60), y, [u, speeds])
    np.testing.assert_allclose(response.outputs.T, expected, atol=1e-10)
    stepper = schedule.stepper()
    for k in range(60):
        np.testing.assert_allclose(
            stepper.correct(y[k], [u[k], speeds[k]]), expected[k], atol=1e-10
        )
        assert stepper.innovation == pytest.approx(response.residuals[..., k], abs=1e-10)
        stepper = pickle.loads(pickle.dumps(stepper))
        stepper.predict([u[k], speeds[k]])
    closed = co.combine_with_feedback(car(9), schedule, [[0.3, 2]], inplist=["r", "speed"])
    fixed = co.combine_with_feedback(car(9), estimator(9, form), [[0.3, 2]])
    found = ct.input_output_response(closed, 0.02 * np.arange(50), [1, 9]).outputs
    np.testing.assert_allclose(
        found[0], ct.step_response(fixed, 0.02 * np.arange(50)).outputs, atol=1e-9
    )


@needs_compiler
@pytest.mark.parametrize("form", ["current", "prediction"])
def test_the_c_of_a_scheduled_observer_is_its_stepper(form, tmp_path):
    schedule = co.gain_schedule(
        partial(estimator, form=form), [2, 9, 30], gainsched_indices="speed"
    )
    stepper, code = schedule.stepper(), Compiled(schedule, tmp_path)
    code.call("init", None)
    for k in range(80):
        y, u = [np.sin(k) if k % 7 else np.nan], [np.cos(k), k / 2 if k % 5 else np.nan]
        np.testing.assert_allclose(code.call("correct", y, u, np.zeros(2)), stepper.correct(y, u))
        code.call("predict", u)
        stepper.predict(u)
    assert code.selftest() == 0


@needs_compiler
@pytest.mark.parametrize(
    ("law", "on"),
    [("integral", "level"), ("integral", "upper"), ("unit", "level"), ("pid", "level")],
)
@pytest.mark.parametrize("anti_windup", ["clamp", 1.0])
def test_the_c_equals_the_stepper_on_the_tanks(law, on, anti_windup, tmp_path):
    schedule = tanks(0.1, law, on, limits=(0, 3), anti_windup=anti_windup)
    stepper, code = schedule.stepper(), Compiled(schedule, tmp_path)
    code.call("init", None)
    x = np.ones(2)
    for k in range(900):
        r, y = [1 + 11 * (100 < k < 500)], [x[1] if k % 9 < 8 else np.nan]
        u = code.call("step", r, y, None, np.zeros(1))
        np.testing.assert_allclose(u, stepper.step(r, y), atol=1e-8)
        if 300 < k < 310:
            u = [1.0]
            code.call("applied", u)
            stepper.applied(u)
        if k == 700 and law != "unit":
            code.call("resume", x, [1.0])
            stepper.reset(x, 1.0)
        x = x + 0.1 * TANKS.dynamics(0, x, u)
    assert code.selftest() == 0
    single = co.export_c(schedule, name="unit", dtype="float")
    assert run_main(tmp_path, single, "show(unit_selftest());", ["-DUNIT_SELFTEST"]) == 0


def test_a_sweep_linearises_a_nonlinear_plant_at_each_operating_point():
    sweep = co.loop_sweep(TANKS, tanks(), parameters={"level": [0.5, 3, 15]})
    for level, analysis in zip((0.5, 3, 15), sweep.analyses):
        exact = co.loop_analysis(TANKS, tank_design(level))
        assert analysis.disk_margin == pytest.approx(exact.disk_margin, rel=0.15)
    with pytest.raises(TypeError, match=r"schedule.at\(value\)"):
        co.loop_analysis(TANKS, tanks())


def test_a_list_is_not_checked_and_says_so():
    schedule = co.gain_schedule([driver(9), driver(2)], [9, 2], gainsched_indices=["speed"])
    assert "nothing is checked" in str(schedule)
    np.testing.assert_allclose(schedule.at(5.5).K, (driver(9).K + driver(2).K) / 2)


def test_where_the_plant_loses_observability_no_points_will_do():
    def design(v):
        return co.full_order_observer(car(v), [-5, -6])

    with pytest.raises(ValueError, match=r"No number of points will do at v = -?(0\.00|\d\.\d+e-)"):
        co.gain_schedule(design, [-1, 2], gainsched_indices="v")


@pytest.mark.parametrize(
    ("design", "points", "message"),
    [
        (lambda v: driver(v, dt=0.01 * v), [1, 2], "sample time.* at v = 2"),
        (lambda v: driver(v, limits=(-1, 1) if v > 1 else None), [1, 2], "limits.* at v = 2"),
        (lambda v: co.reduced_order_observer(car(v), [-5]), [1, 2], "v = 1.*full-order"),
        (lambda v: driver(v, delay=0.02 * v), [1, 2], "v = 1.*delay"),
        (lambda v: 1 / (v - 2) and driver(v), [1, 2], "design failed at v = 2"),
        (driver, [1, 2, 1], "v = 1 more than once"),
        (driver, [[1, 2], [3, 4]], "one variable"),
    ],
)
def test_what_cannot_be_scheduled_names_its_value(design, points, message):
    with pytest.raises(ValueError, match=message):
        co.gain_schedule(design, points, gainsched_indices="v")


@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_start_at_rest_stays_at_rest_under_rate_limits(dt):
    schedule = tanks(dt, rate_limits=(-0.1, 0.1))
    level = schedule.points[-3]
    response = co.loop_response(TANKS, schedule, [0, 2, 5], level, x0=[level, level])
    np.testing.assert_allclose(response.outputs["pump"], 0.4 * np.sqrt(level), atol=1e-6)
    by_hand = np.where(np.char.endswith(tanks(dt).state_labels, "_hat"), level, 0)
    assert tanks(dt).output(0, by_hand, [level, level]) == pytest.approx(0.4 * np.sqrt(level))


def test_a_variable_that_is_an_input_is_never_left_out():
    assert co.combine_with_feedback(car(9), lane_keeper()).input_labels == ["r[0]", "speed"]
    with pytest.raises(ValueError, match="inputs needs 'speed'"):
        co.loop_response(car(9), lane_keeper(), [0, 1], 1)
    with pytest.raises(ValueError, match="inplist needs 'speed'"):
        co.combine_with_feedback(car(9), lane_keeper(), inplist=["r"])


def test_an_angle_that_wraps_is_no_variable():
    design = partial(driver, angles=["offset", "y[0]"])
    with pytest.raises(ValueError, match="angle that wraps"):
        co.gain_schedule(design, [1, 2], gainsched_indices="y[0]")
