"""The discrete counterpart of a continuous observer."""

import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_observers as co
from control_observers.design.sampling import sampled_observer

MOTOR = ct.ss(
    [[0, 1], [0, -3]], [[0], [6]], [[1, 0]], 0, states=["angle", "speed"], outputs="encoder"
)
MASSES = ct.ss(
    [[0, 1, 0, 0], [-4, -0.2, 4, 0], [0, 0, 0, 1], [2, 0, -2, -0.1]],
    [[0, 0], [1, 0], [0, 0], [0, 1]],
    [[1, 0, 0, 0], [0, 0, 1, 0]],
    [[0, 0], [0.5, 0]],
)
HIDDEN = ct.ss([[0, 1, 0], [0, -3, 0], [1, 1, -2]], [[0], [6], [1]], [[1, 0, 0]], 0)
TWINS = ct.ss(MOTOR.A, MOTOR.B, [[1, 0], [2, 0]], 0)
UNITS = ct.similarity_transform(MASSES, np.diag([1e6, 1, 1e-5, 1e3]))
LOADED = co.add_disturbance_model(MOTOR, "constant")

PLACED = {
    "full": lambda: co.full_order_observer(MOTOR, [-8 + 3j, -8 - 3j]),
    "kept pole": lambda: co.full_order_observer(MOTOR, [-3, -9]),
    "repeated": lambda: co.full_order_observer(LOADED, [-9, -9, -9]),
    "own gain": lambda: co.full_order_observer(LOADED, gain=[24, 171, 121.5]),
    "two sensors": lambda: co.full_order_observer(MASSES, [-3, -4, -5 + 2j, -5 - 2j]),
    "two sensors, repeated": lambda: co.full_order_observer(MASSES, [-4, -4, -4, -4]),
    "units": lambda: co.full_order_observer(UNITS, [-3, -4, -5, -6]),
    "unobservable": lambda: co.full_order_observer(HIDDEN, [-5, -6]),
    "unobservable, repeated": lambda: co.full_order_observer(HIDDEN, [-2, -2]),
    "simulation": lambda: co.full_order_observer(ct.ss(-1, 1, 1, 0), gain=0),
    "reduced": lambda: co.reduced_order_observer(LOADED, [-9, -9]),
    "reduced, kept pole": lambda: co.reduced_order_observer(MOTOR, [-3]),
    "reduced, two sensors": lambda: co.reduced_order_observer(MASSES, [-3 + 1j, -3 - 1j]),
    "reduced, unobservable": lambda: co.reduced_order_observer(HIDDEN, [-5]),
    "reduced, dependent sensors": lambda: co.reduced_order_observer(TWINS, [-5]),
    "no states": lambda: co.reduced_order_observer(ct.ss(-1, 1, 2, 0)),
    "Luenberger": lambda: co.luenberger_observer(MASSES, F=np.diag([-3, -4]), G=[[1, 2], [0, 1]]),
    "Luenberger, full": lambda: co.luenberger_observer(MOTOR, F=np.diag([-5, -4]), G=[1, 1]),
    "H-infinity": lambda: co.hinf_observer(MOTOR),
}
KALMAN = {
    "Kalman": lambda: co.kalman_observer(MASSES, [3, 1], [0.1, 0.2]),
    "correlated": lambda: co.kalman_observer(MOTOR, 3, 0.1, 0.3),
    "recovery": lambda: co.ltr_observer(MOTOR, 5),
}


def response(system, point):
    """Evaluate by elimination, which unlike python-control's own way is blind to units."""
    A, B, C, D = system.A, system.B, system.C, system.D
    return C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D


@pytest.mark.parametrize("dt", [1e-7, 1e-3, 0.1, 0.7])
@pytest.mark.parametrize("kind", PLACED)
def test_it_keeps_its_poles_and_estimates_the_sampled_plant(kind, dt):
    observer = PLACED[kind]()
    sampled = sampled_observer(observer, dt)
    assert sampled.nstates == observer.nstates
    if observer.nstates:
        found = np.poly((sampled.A - np.eye(sampled.nstates)) / dt)
        assert_allclose(found, np.poly(np.expm1(observer.poles() * dt) / dt).real, rtol=1e-6)

    plant = observer.plant.sample(dt)
    x0 = np.arange(1.0, plant.nstates + 1)
    times = dt * np.arange(20)
    u = np.random.default_rng(0).standard_normal((plant.ninputs, 20))
    truth = ct.forced_response(plant, times, u, x0, squeeze=False)
    inputs = np.vstack([truth.outputs, u])
    found = ct.forced_response(sampled, times, inputs, sampled.state_map @ x0, squeeze=False)
    errors = abs(found.outputs - truth.states).max(axis=1)
    assert (errors <= 1e-8 * abs(truth.states).max(axis=1)).all()


@pytest.mark.parametrize("kind", PLACED | KALMAN)
def test_it_tends_to_the_continuous_observer(kind):
    observer = (PLACED | KALMAN)[kind]()
    for dt in (1e-3, 1e-5):
        sampled = sampled_observer(observer, dt)
        for omega in (0.5, 5):
            exact = response(observer, 1j * omega)
            found = response(sampled, np.exp(1j * omega * dt))
            assert (abs(found - exact).max(axis=1) <= 30 * dt * abs(exact).max(axis=1)).all()


def test_one_sensor_gives_the_current_estimator_with_the_same_poles():
    sampled = sampled_observer(PLACED["repeated"](), 0.05)
    direct = co.discrete_observer(LOADED, s_poles=[-9, -9, -9], dt=0.05, form="current")
    assert_allclose(sampled.filter_gain, direct.filter_gain, rtol=1e-9)
    assert_allclose(sampled.D, direct.D, rtol=1e-9)


def test_the_reduced_order_gain_is_that_of_the_sampled_plant():
    sampled = sampled_observer(PLACED["reduced"](), 0.05)
    direct = co.reduced_order_observer(LOADED.sample(0.05), np.exp([-0.45, -0.45]))
    assert_allclose(sampled.gain, direct.gain, rtol=1e-9)


@pytest.mark.parametrize("design", [co.full_order_observer, co.reduced_order_observer])
def test_poles_far_faster_than_the_sampling_become_deadbeat(design):
    poles = [-500, -600, -700][design is co.reduced_order_observer :]
    sampled = sampled_observer(design(LOADED, poles), 0.1)
    assert_allclose(np.poly(sampled.A)[1:], 0, atol=1e-9)


def test_moving_a_mode_that_dies_within_a_sample_needs_the_prediction_form():
    stiff = ct.ss([[-1, 0], [0, -300]], [[1], [1]], [[1, 1]], 0)
    sampled = sampled_observer(co.full_order_observer(stiff, [-5, -6]), 0.1)
    assert sampled.filter_gain is None
    assert_allclose(np.sort(sampled.poles().real), np.exp([-0.6, -0.5]))


def test_a_kalman_filter_keeps_its_spectral_densities_through_a_pickle():
    options = {"noise_inputs": 1, "sensors": [1], "name": "filter"}
    plant = ct.ss(MASSES.A, MASSES.B, MASSES.C, 0)
    observer = pickle.loads(pickle.dumps(co.kalman_observer(plant, 3, 0.1, **options)))
    sampled = sampled_observer(observer, 0.02)
    direct = co.kalman_observer(plant, 3, 0.1 / 0.02, dt=0.02, form="current", **options)
    for field in ("A", "B", "C", "D", "covariance"):
        assert_allclose(getattr(sampled, field), getattr(direct, field), atol=1e-12)
    assert repr(sampled) == repr(direct)


def test_a_kalman_filter_stored_without_its_noise_keeps_its_poles():
    observer = KALMAN["Kalman"]()
    record = observer.__getstate__()
    del record["design"]["noise"]
    observer.__setstate__(record)
    sampled = sampled_observer(observer, 0.1)
    assert_allclose(np.poly(sampled.A), np.poly(np.exp(0.1 * observer.poles())).real)


def test_new_names_are_kept():
    observer = PLACED["repeated"]()
    observer.update_names(name="mine", inputs=["a", "b"], outputs=["p", "q", "r"])
    sampled = sampled_observer(observer, 0.01)
    assert sampled.name == "mine"
    assert (sampled.input_labels, sampled.output_labels) == (["a", "b"], ["p", "q", "r"])
    assert sampled.plant.state_labels == LOADED.state_labels


def test_what_cannot_be_sampled_is_refused():
    spring = ct.ss([[0, 1], [-1, 0]], [[0], [1]], [[1, 0]], 0)
    for observer in (
        co.full_order_observer(spring, [-1, -2]),
        co.reduced_order_observer(spring, [-1]),
        co.kalman_observer(spring, 1, 1),
    ):
        with pytest.raises(ValueError, match="Choose a shorter dt"):
            sampled_observer(observer, np.pi)
    plant = ct.ss(MOTOR.A, [[0, 0], [6, 1]], np.eye(2), 0)
    blind = co.unknown_input_observer(plant, [-4, -5], unknown_inputs=1)
    with pytest.raises(ValueError, match="Design it on sys"):
        sampled_observer(blind, 0.01)
