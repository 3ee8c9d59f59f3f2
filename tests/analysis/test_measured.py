"""A measured frequency response as the true plant."""

import control as ct
import numpy as np
import pytest

import control_observers as co

s = ct.tf("s")
THIRD_ORDER = 25 / (s**3 + 10 * s**2 + 10 * s + 10)
OMEGA = np.geomspace(0.1, 100, 400)


def test_margins_from_points_alone_are_near_the_published_ones():
    """Those are 3.6 and 29.1104 degrees; interpolating 400 points gives 3.6001 and 29.114."""
    analysis = co.loop_analysis(ct.frd(THIRD_ORDER, OMEGA), 1)
    assert analysis.gain_limits[1] == pytest.approx(3.6, abs=2e-4)
    assert analysis.phase_margin == pytest.approx(29.114, abs=1e-3)
    assert "Nyquist" in str(analysis)
    assert not co.loop_analysis(ct.frd(THIRD_ORDER, OMEGA), 3.7).stable


def test_the_returned_systems_are_data_that_python_control_takes():
    analysis = co.loop_analysis(ct.frd(THIRD_ORDER, OMEGA), 1)
    assert isinstance(analysis.sensitivity, ct.FrequencyResponseData)
    expected = 1 / (1 + THIRD_ORDER(1j * OMEGA))
    np.testing.assert_allclose(analysis.sensitivity.frdata[0, 0], expected, rtol=1e-9)
    assert ct.margin(analysis.loop_transfer)[1] == pytest.approx(29.1104, abs=1e-2)


def test_rows_may_be_in_any_order_repeated_or_missing():
    omega = np.random.default_rng(0).permutation(np.r_[OMEGA, OMEGA[::7]])
    values = THIRD_ORDER(1j * omega)
    values[[5, 50, 100]] = np.nan
    with pytest.warns(co.ObserverWarning, match="3 "):
        analysis = co.loop_analysis(ct.frd(values, omega), 1)
    assert analysis.phase_margin == pytest.approx(29.1104, abs=1e-2)


@pytest.mark.parametrize("seed", range(24))
def test_dense_data_give_the_verdict_and_the_margins_of_their_plant(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 5), rng.integers(1, 3)
    model = ct.ss(rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(m, n)), 0)
    designed = model.sample(0.01) if seed % 2 else model
    observer = co.kalman_observer(designed, np.eye(m), 0.1 * np.eye(m))
    K = ct.lqr(designed, np.eye(n), np.eye(m))[0]
    plant = model * rng.choice([0.5, 0.95, 1.0, 1.05, 3])
    omega = np.r_[0, np.geomspace(1e-3, 314, 3000)]
    exact = co.loop_analysis(plant, observer, K, delay=0.004)
    found = co.loop_analysis(ct.frd(plant, omega), observer, K, delay=0.004)
    assert found.stable == exact.stable
    if exact.stable:
        assert found.disk_margin == pytest.approx(exact.disk_margin, rel=5e-3)
        assert found.phase_margin == pytest.approx(exact.phase_margin, rel=5e-3)


def test_integrators_in_the_plant_and_the_compensator_are_counted():
    plant = 1 / (s * (s + 2))
    data = ct.frd(plant, np.geomspace(1e-3, 1e3, 500))
    assert co.loop_analysis(data, 3 + 1 / s).phase_margin == pytest.approx(
        ct.margin(plant * (3 + 1 / s))[1], abs=0.01
    )
    assert not co.loop_analysis(data, 3 + 7 / s).stable
    assert not co.loop_analysis(data, -3).stable


def test_data_that_end_before_the_crossover_warn_and_give_no_margin():
    with pytest.warns(co.ObserverWarning, match="1.5 rad/s"):
        analysis = co.loop_analysis(ct.frd(THIRD_ORDER, np.geomspace(0.1, 1.5, 200)), 1)
    assert analysis.crossover_frequency is None


def test_coarse_data_round_a_resonance_warn_and_name_the_place():
    plant = 1 / (s + 1) * 900 / (s**2 + 0.3 * s + 900)
    with pytest.warns(co.ObserverWarning, match=r"coarse.* (2\d|3\d)\.?\d* "):
        co.loop_analysis(ct.frd(plant, np.geomspace(0.01, 1000, 40)), 3)


@pytest.mark.parametrize("first", [0.24, 0.28, 0.33])
def test_data_that_start_near_the_crossover_give_no_sure_verdict(first):
    pid = 0.35 * (s + 1 / 3) * (s + 0.277) / (s * (s / 5 + 1))
    with pytest.warns(co.ObserverWarning, match="Measure lower frequencies"):
        co.loop_analysis(ct.frd(1 / s**2, np.geomspace(first, 30, 600)), pid)


@pytest.mark.parametrize(
    "spoilt", [np.conj, abs, lambda P: P * (1j * OMEGA + 1) / (1j * OMEGA - 1)]
)
def test_a_phase_that_no_stable_plant_has_warns(spoilt):
    data = ct.frd(spoilt(1 / (1j * OMEGA + 1) ** 3 * 10 / (1j * OMEGA + 10)) + 0j, OMEGA)
    with pytest.warns(co.ObserverWarning, match="unstable poles than the 0"):
        co.loop_analysis(data, 7 * (s + 1) / (s + 2))


def test_python_control_draws_the_returned_data():
    L = co.loop_transfer(ct.frd(THIRD_ORDER, OMEGA), 1)
    drawn = ct.bode_plot(L).lines[0, 0][0].get_ydata()
    np.testing.assert_allclose(drawn, abs(THIRD_ORDER(1j * OMEGA)))
