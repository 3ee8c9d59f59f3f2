"""The realisation of a transfer function, against its polynomials in higher precision."""

import control as ct
import mpmath
import numpy as np
import pytest

import control_observers as co
from control_observers.model.realisation import realised

s = ct.tf("s")


def exact(sys, point):
    with mpmath.workdps(60):

        def value(polynomial):
            terms = enumerate(polynomial[::-1])
            return sum(mpmath.mpf(float(a)) * mpmath.mpc(point) ** k for k, a in terms)

        rows = zip(sys.num, sys.den)
        return np.array([[complex(value(n) / value(d)) for n, d in zip(*row)] for row in rows])


@pytest.mark.parametrize("w", [1e-4, 1, 1e3, 1e6])
@pytest.mark.parametrize("integrators", [0, 1, 2])
def test_response_at_every_time_scale(w, integrators):
    plant = ct.tf(w * w, [1, 0.2 * w, w * w]) * ct.tf(*ct.pade(0.02 / w, 4))
    plant = plant * (w / s) ** integrators
    system = realised(plant, "sys")
    for point in 1j * w * np.logspace(-2, 2, 9):
        np.testing.assert_allclose(system(point), exact(plant, point).item(), rtol=1e-6)


def test_widely_spread_poles_stay_where_they_are():
    poles = [-1e6, -1e3, -1, -1e-3, 1e-4]
    found = realised(ct.tf(1, np.poly(poles)), "sys").poles()
    np.testing.assert_allclose(np.sort(found.real), poles, rtol=1e-8)


@pytest.mark.parametrize("delay", [0, 30])
def test_fast_sampling_with_a_delay(delay):
    plant = ct.tf([1e-9, 2e-9], np.poly([0.999, 0.998, 0.9995, 0.1] + [0] * delay), 1e-3)
    system = realised(plant, "sys")
    for point in np.exp(1j * np.logspace(-5, -2, 7)):
        np.testing.assert_allclose(system(point), exact(plant, point).item(), rtol=1e-6)


@pytest.mark.parametrize("w", [1e-4, 1, 1e6])
@pytest.mark.parametrize("case", range(5))
def test_shared_poles_are_not_duplicated(w, case):
    p = s / w
    lag = ct.tf(*ct.pade(0.1 / w, 3))
    rows, unstable = [
        ([[1 / (p * (p + 1))], [lag / (p * (p + 2))]], 1),
        ([[1 / (p - 1), 2 / (p - 1)], [3 / (p - 1), 6 / (p - 1) + 1 / (p + 3)]], 1),
        ([[1 / p, 2 * lag / p], [1e-9 / p, 1e-9 / (p * (p + 1))]], 2),
        ([[1 / (p**2 * (p + 1))], [1 / (p * (p + 100))]], 2),
        ([[1 / (p**2 - p + 1), lag / (p**2 - p + 1)]], 2),
    ][case]
    plant = ct.combine_tf(rows)
    system = realised(plant, "sys")
    assert (system.poles().real > -1e-3 * w).sum() == unstable
    for point in 1j * w * np.array([0.03, 0.7, 20]):
        np.testing.assert_allclose(system(point), exact(plant, point), rtol=1e-6)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_round_trip_from_state_space(dt):
    rng = np.random.default_rng(0)
    for _ in range(10):
        T = rng.normal(size=(4, 4))
        A = T @ np.diag([0, 1, -2, -3]) @ np.linalg.inv(T)
        plant = ct.ss(A, rng.normal(size=(4, 2)), rng.normal(size=(2, 4)), 0)
        plant = plant.sample(dt) if dt else plant
        system = realised(ct.tf(plant), "sys")
        assert (system.poles().real - bool(dt) > -1e-3).sum() == 2
        np.testing.assert_allclose(system(2j), plant(2j), rtol=1e-6)


@pytest.mark.parametrize("outputs", [1, 2])
def test_cancelled_unstable_pole_is_kept(outputs):
    plant = ct.combine_tf([[(s - 1) / (s + 2 + k) / (s - 1)] for k in range(outputs)])
    with pytest.warns(co.ObserverWarning, match="cancels its pole at s = 1"):
        system = realised(plant, "sys")
    assert system.poles().real.max() == pytest.approx(1)


def test_names_static_gains_and_improper_systems():
    system = realised(ct.tf(3, 2, 0.1, inputs="e", outputs="volts", name="gain"), "observer")
    assert (system.nstates, system.D.item(), system.dt, system.name) == (0, 1.5, 0.1, "gain")
    assert (system.input_labels, system.output_labels) == (["e"], ["volts"])
    assert realised(ct.tf([[[1], [0]]], [[[1], [1]]]), "observer").nstates == 0
    with pytest.raises(ValueError, match=r"observer is improper.*Filter the derivative"):
        realised(1 + s, "observer")
