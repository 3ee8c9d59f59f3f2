"""Any linear compensator, an exact delay, and the loop broken at one signal."""

import pickle

import control as ct
import numpy as np
import pytest
import two_masses
from scipy import optimize

import control_observers as co

s = ct.tf("s")
THIRD_ORDER = 25 / (s**3 + 10 * s**2 + 10 * s + 10)


def test_the_published_margins_of_a_third_order_loop():
    analysis = co.loop_analysis(THIRD_ORDER, 1)
    assert analysis.gain_limits[1] == pytest.approx(3.6, rel=1e-9)
    assert analysis.phase_margin == pytest.approx(29.1104, abs=1e-4)
    assert analysis.state_feedback is None
    assert "compensator" in str(analysis)


def test_a_pid_has_the_margins_that_python_control_finds():
    plant = 1 / (s + 1) ** 3
    pid = 2 + 0.8 / s + 1.2 * s / (0.05 * s + 1)
    gain, phase, _, crossover = ct.margin(plant * pid)
    analysis = co.loop_analysis(plant, pid)
    found = [analysis.gain_limits[1], analysis.phase_margin, analysis.crossover_frequency]
    np.testing.assert_allclose(found, [gain, phase, crossover], rtol=1e-7)
    for name, expected in {
        "sensitivity": ct.feedback(1, plant * pid),
        "load_sensitivity": ct.feedback(plant, pid),
        "noise_sensitivity": ct.feedback(pid, plant),
    }.items():
        np.testing.assert_allclose(getattr(analysis, name)(0.7j), expected(0.7j), rtol=1e-9)


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("at", ["input", "output"])
def test_the_compensator_of_an_observer_has_its_margins(dt, at):
    rng = np.random.default_rng(3)
    plant = ct.ss(rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), rng.normal(size=(2, 4)), 0)
    model = plant.sample(dt) if dt else plant
    observer = co.kalman_observer(model, np.eye(2), 0.01 * np.eye(2))
    K = ct.lqr(model, np.eye(4), np.eye(2))[0]
    ours = co.loop_analysis(plant, observer, K, at=at, delay=0.012)
    theirs = co.loop_analysis(plant, co.observer_controller(observer, K), at=at, delay=0.012)
    assert ours.stable and theirs.stable
    assert theirs.disk_margin == pytest.approx(ours.disk_margin, rel=1e-5)
    np.testing.assert_allclose(theirs.gain_limits, ours.gain_limits, rtol=1e-6)


def test_an_h2syn_controller_is_analysed():
    model = two_masses.plant({"k": 1})
    B = np.hstack([model.B, np.zeros((4, 1)), model.B])
    C = np.vstack([model.C, np.zeros((1, 4)), model.C])
    D = [[0, 0, 0], [0, 0, 1], [0, 0.1, 0]]
    compensator = -ct.h2syn(ct.ss(model.A, B, C, D), 1, 1)
    analysis = co.loop_analysis(model, compensator)
    margins = ct.stability_margins(ct.ss(compensator * model), returnall=True)
    assert analysis.phase_margin == pytest.approx(abs(margins[1]).min(), abs=1e-4)


def test_compensators_that_cannot_be_analysed_are_refused():
    with pytest.raises(ValueError, match=r"(?i)filter"):
        co.loop_analysis(THIRD_ORDER, 1 + s)
    with pytest.raises(ValueError, match="timebases differ"):
        co.loop_analysis(THIRD_ORDER.sample(0.1), 1 / (s + 1))
    with pytest.raises(ct.ControlDimension, match="y alone"):
        co.loop_analysis(THIRD_ORDER, ct.ss([], [], [], [[1, -1]]))


@pytest.mark.parametrize("delay", [0.01, 0.3, 0.78])
def test_a_delayed_integrator_has_its_closed_form_margins(delay):
    analysis = co.loop_analysis(1 / s, 2, delay=delay)
    assert analysis.phase_margin == pytest.approx(90 - np.degrees(2 * delay), abs=1e-7)
    assert analysis.gain_limits[1] == pytest.approx(np.pi / (4 * delay), rel=1e-8)
    assert analysis.delay_margin == pytest.approx(np.pi / 4 - delay, abs=1e-8)
    assert not co.loop_analysis(1 / s, 2, delay=np.pi / 4 + delay).stable


def test_a_delay_can_make_a_loop_stable_again():
    """x'' + 0.1 x' + x + 0.4 x(t - delay) = 0 switches at the delays where |L| = 1."""
    plant = 1 / (s**2 + 0.1 * s + 1)
    crossings = np.sqrt(np.roots([1, -1.99, 0.84]))
    first = [np.angle(-0.4 * plant(1j * w)) % (2 * np.pi) / w for w in crossings]
    edges = sorted([*first, first[0] + 2 * np.pi / crossings[0]])
    for edge, was_stable in zip(edges, [True, False, True]):
        assert co.loop_analysis(plant, 0.4, delay=edge * 0.999).stable is was_stable
        assert co.loop_analysis(plant, 0.4, delay=edge * 1.001).stable is not was_stable


@pytest.mark.parametrize("seed", range(20))
def test_stability_under_a_delay_is_that_of_a_fine_pade_model(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 5), rng.integers(1, 3)
    plant = ct.ss(rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(m, n)), 0)
    observer = co.kalman_observer(plant, np.eye(m), 0.1 * np.eye(m))
    K = ct.lqr(plant, np.eye(n), np.eye(m))[0]
    delay = co.loop_analysis(plant, observer, K).delay_margin
    delay = min(delay, 1) * rng.choice([0.5, 0.95, 1.05, 2])
    lags = ct.append(*[ct.ss(ct.tf(*ct.pade(1, 8)))] * m)
    lags = ct.ss(lags.A / delay, lags.B / delay, lags.C, lags.D)
    L = co.observer_controller(observer, K) * plant * lags
    analysis = co.loop_analysis(plant, observer, K, delay=delay)
    assert analysis.stable == (ct.feedback(L, np.eye(m)).poles().real.max() < 0)
    if analysis.stable and m == 1:
        upper = analysis.gain_limits[1]
        edge = optimize.brentq(
            lambda k: ct.feedback(k * L).poles().real.max(), 1, 1.01 * upper, rtol=1e-12
        )
        assert upper == pytest.approx(edge, rel=1e-5)


def test_the_returned_systems_model_the_delay_past_the_crossover():
    analysis = co.loop_analysis(THIRD_ORDER, 0.5, delay=0.4)
    gain, phase, *_ = ct.margin(analysis.loop_transfer)
    np.testing.assert_allclose(
        [gain, phase], [analysis.gain_limits[1], analysis.phase_margin], 1e-4
    )
    w = 2 * analysis.crossover_frequency
    L = 0.5 * THIRD_ORDER(1j * w) * np.exp(-0.4j * w)
    np.testing.assert_allclose(analysis.sensitivity(1j * w), 1 / (1 + L), rtol=1e-3)
    np.testing.assert_allclose(co.loop_transfer(THIRD_ORDER, 0.5, delay=0.4)(1j * w), L, rtol=1e-3)


def test_a_sampled_delay_gives_the_published_transfer_function():
    L = co.loop_transfer(10 / (s**2 + 3 * s + 10), ct.tf(1, 1, 0.1), delay=0.25)
    z = np.exp(0.3j)
    published = np.polyval([0.01187, 0.06408, 0.009721], z) / np.polyval([1, -1.655, 0.7408], z)
    np.testing.assert_allclose(L(z), published / z**3, rtol=5e-3)


@pytest.mark.parametrize("samples", [3, 12, 40, 1500])
def test_many_samples_of_delay_have_the_closed_form_gain_limit(samples):
    """A sum under k z^-d is stable up to k = 2 sin(pi / (4 d + 2))."""
    analysis = co.loop_analysis(ct.tf(1, [1, -1], 0.01), 1e-4, delay=0.01 * samples)
    expected = 2 * np.sin(np.pi / (4 * samples + 2))
    assert 1e-4 * analysis.gain_limits[1] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("label", ["left", "right", "height", "tilt"])
def test_one_signal_is_broken_with_the_other_loops_closed(label):
    signals = {"inputs": ["left", "right"], "outputs": ["height", "tilt"]}
    plant = ct.ss([[-1, 2], [0, 1]], [[1, 0.5], [-0.3, 1]], [[1, 0], [0.4, 1]], 0, **signals)
    observer = co.full_order_observer(plant, [-6, -7])
    K = ct.lqr(plant, 10 * np.eye(2), np.eye(2))[0]
    analysis = co.loop_analysis(plant, observer, K, at=label)
    C = co.observer_controller(observer, K)
    L = (C * plant if label in signals["inputs"] else plant * C)(1.3j)
    k = int(label in ("right", "tilt"))
    expected = L[k, k] - L[k, 1 - k] * L[1 - k, k] / (1 + L[1 - k, 1 - k])
    np.testing.assert_allclose(analysis.loop_transfer(1.3j), expected, rtol=1e-10)
    np.testing.assert_allclose(analysis.sensitivity(1.3j), 1 / (1 + expected), rtol=1e-10)
    phases = ct.stability_margins(analysis.loop_transfer, returnall=True)[1]
    assert analysis.phase_margin == pytest.approx(abs(phases).min(initial=np.inf), abs=1e-5)
    assert repr(label) in str(analysis)


def test_a_nonlinear_plant_under_a_compensator_needs_its_point():
    pendulum = ct.nlsys(
        lambda t, x, u, params: [x[1], u[0] - np.sin(x[0])],
        lambda t, x, u, params: x[0],
        states=2, inputs=1, outputs=1,
    )  # fmt: skip
    lead = 4 * (s + 1) / (0.1 * s + 1)
    with pytest.warns(co.ObserverWarning, match="operating_point"):
        co.loop_analysis(pendulum, lead)
    upright = co.loop_analysis(pendulum, lead, operating_point=([np.pi, 0], 0))
    assert upright.gain_limits[0] == pytest.approx(0.25, rel=1e-6)


def test_an_analysis_can_be_pickled():
    analysis = co.loop_analysis(two_masses.plant({"k": 1}), *two_masses.recovered(), delay=0.02)
    assert str(pickle.loads(pickle.dumps(analysis))) == str(analysis)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_model_of_a_delay_keeps_the_gain_limit_of_a_feedthrough(sign):
    plant = (sign * s + 1) / (s + 2)
    L = co.loop_transfer(plant, 0.6 + 0.05 / s, delay=5)
    assert ct.feedback(1.7 * L).poles().real.max() > 0
    assert co.loop_analysis(plant, 0.6 + 0.05 / s, delay=5).gain_limits[1] == pytest.approx(1 / 0.6)


def test_a_plant_may_be_a_mere_gain_with_a_delay():
    crossover = 0.5 / np.sqrt(1 - 0.25**2)
    expected = 90 + np.degrees(np.arctan(crossover / 2) - crossover)
    assert co.loop_analysis(ct.tf(1, 1), 0.25 + 0.5 / s, delay=1).phase_margin == pytest.approx(
        expected
    )
