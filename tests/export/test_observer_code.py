"""The exported C code, compiled and run against Python."""

import control as ct
import numpy as np
import pytest
from cases import assert_close, design, motor, needs_compiler, random_plant, regulator
from compiled import Compiled
from families import springs

import control_observers as co


def unknown_input_observer():
    return co.unknown_input_observer(
        random_plant(1, dt=0.1), [0.1, 0.2, 0.3, 0.4], unknown_inputs=1
    )


OBSERVERS = {
    "prediction": lambda: design("full", random_plant(1, dt=0.1, feedthrough=True)),
    "current": lambda: design("kalman current", random_plant(1, dt=0.1, feedthrough=True)),
    "reduced": lambda: design("reduced", random_plant(1, dt=0.1, feedthrough=True)),
    "order zero": lambda: design("reduced", random_plant(1, sensors="all states", dt=0.1)),
    "no inputs": lambda: design("full", random_plant(1, m=0, dt=0.1)),
    "H-infinity": lambda: design("hinf", co.add_disturbance_model(motor(0.1), channels="load")),
    "unknown input": unknown_input_observer,
}


@needs_compiler
@pytest.mark.parametrize("kind", OBSERVERS)
@pytest.mark.parametrize(("dtype", "tolerance"), [("double", 1e-12), ("float", 1e-5)])
def test_compiled_observer_equals_the_replay(kind, dtype, tolerance, tmp_path):
    observer, rng = OBSERVERS[kind](), np.random.default_rng(0)
    plant, code = observer.plant, Compiled(observer, tmp_path, dtype=dtype)
    y, u = rng.standard_normal((30, plant.noutputs)), rng.standard_normal((30, plant.ninputs))
    guess, estimates = rng.standard_normal(plant.nstates), []
    code.call("init", guess)
    for k in range(30):
        estimates.append(code.call("correct", y[k], u[k], 0 * guess))
        code.call("predict", u[k])
    expected = co.observer_response(observer, 0.1 * np.arange(30), y, u, initial_estimate=guess)
    assert_close(np.transpose(estimates), expected.outputs, tolerance)
    assert code.selftest() == 0


@needs_compiler
@pytest.mark.parametrize("kind", ["prediction", "current", "reduced"])
def test_control_law_under_saturation(kind, tmp_path):
    observer = OBSERVERS[kind]()
    K, r, stepper = regulator(observer.plant), np.array([1.0, -2]), observer.stepper()
    code = Compiled(observer, tmp_path, K)
    code.call("init", None)
    for y in np.random.default_rng(0).standard_normal((10, 2)):
        assert_close(code.call("correct", y, None, np.zeros(4)), stepper.correct(y, [0, 0]))
        demand = code.call("control", r, [0, 0])
        assert_close(demand, r - K @ stepper.correct(y, demand))
        code.call("predict", demand.clip(-1, 1))
        stepper.predict(demand.clip(-1, 1))
    assert code.selftest() == 0


@needs_compiler
def test_labels_cannot_become_code(tmp_path):
    hostile = ["*/ int injected; /*", "a\n#error b\\", "??/ $name é"]
    plant = ct.ss(*ct.ssdata(motor(0.1)), 0.1, states=hostile)
    observer = design("full", plant)
    assert not hasattr(Compiled(observer, tmp_path).library, "injected")
    assert "#error" not in co.export_c(observer).header


@pytest.mark.parametrize("name", ["", "2nd", "a b", "a;b", "../x", "ok\n", "_x", "é"])
def test_name_must_be_an_identifier(name):
    with pytest.raises(ValueError, match="C identifier"):
        co.export_c(design("full", motor(0.1)), name=name)


def test_what_cannot_be_exported_is_refused():
    with pytest.raises(ValueError, match="needs a discrete observer"):
        co.export_c(design("full", motor()))
    with pytest.raises(ValueError, match="dtype must be"):
        co.export_c(design("full", motor(0.1)), dtype="int")
    with pytest.raises(ValueError, match="does not fit a C float"):
        co.export_c(co.discrete_observer(ct.ss(1, 1e60, 1, 0, True), [0.5]), dtype="float")


def test_poles_that_float_cannot_hold_warn():
    observer = co.discrete_observer(
        random_plant(1, n=6, sensors="one", dt=True), np.linspace(0.3, 0.5, 6)
    )
    with pytest.warns(co.ObserverWarning, match="Rounding to float moves"):
        co.export_c(observer, dtype="float")


def test_signals_that_float_cannot_hold_warn():
    plant = springs(np.random.default_rng(0), 6).sample(1e-3)
    observer = co.reduced_order_observer(plant, np.exp(-6e-3 * np.arange(1, 6)))
    with pytest.warns(co.ObserverWarning, match="rounding of the signals"):
        co.export_c(observer, dtype="float")


@needs_compiler
def test_float_keeps_increments_below_its_resolution(tmp_path):
    observer = co.discrete_observer(ct.ss(1, -1e-8, 1, 0, True), [1 - 1e-7], form="current")
    code = Compiled(observer, tmp_path, dtype="float")
    code.call("init", [1])
    for k in range(5001):
        estimate = code.call("correct", [1 - 1e-8 * k], [1], [0])
        code.call("predict", [1])
    assert estimate[0] == pytest.approx(1 - 5e-5, abs=2e-7)


def test_digits_do_not_depend_on_print_options():
    observer = design("kalman", motor(0.01))
    with np.printoptions(legacy="1.13", precision=2):
        source = co.export_c(observer).source
    assert source == co.export_c(observer).source


@needs_compiler
@pytest.mark.parametrize("kind", OBSERVERS)
def test_compiled_observer_equals_the_stepper_through_gaps(kind, tmp_path):
    observer, rng = OBSERVERS[kind](), np.random.default_rng(0)
    plant, code, stepper = observer.plant, Compiled(observer, tmp_path), observer.stepper(1)
    code.call("init", np.ones(plant.nstates))
    for k in range(25):
        y, u = rng.standard_normal(plant.noutputs), rng.standard_normal(plant.ninputs)
        y[rng.random(len(y)) < 0.3] = np.nan
        if k % 5:
            assert_close(code.call("correct", y, u, np.zeros(plant.nstates)), stepper.correct(y, u))
        code.call("predict", u)
        stepper.predict(u)
        assert code.field("missing", len(y)).tolist() == stepper.missing.tolist()
        np.testing.assert_allclose(code.field("innovation", len(y)), stepper.innovation, atol=1e-9)
