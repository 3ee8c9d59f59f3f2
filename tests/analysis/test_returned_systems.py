"""python-control's own functions, on the systems that we return, against 50 digits."""

import control as ct
import mpmath
import numpy as np
import pytest

import control_observers as co


def ratio(num, den, s):
    top, bottom = (sum(c * s**k for k, c in enumerate(p[::-1].tolist())) for p in (num, den))
    return top / bottom


class Design:
    """A stage in SI units, at a time scale, whose true plant has a Pade factor or a lag."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.w = w = 10.0 ** (-4 + seed % 11)
        damping = rng.uniform(0.05, 0.7)
        gain = 10.0 ** rng.integers(-6, 4)
        self.model = ct.ss([[0, 1], [-w * w, -2 * damping * w]], [[0], [gain * w * w]], [[1, 0]], 0)
        self.K = ct.place(self.model.A, self.model.B, -w * np.array([2, rng.uniform(2.5, 3)]))
        design = co.reduced_order_observer if seed % 3 == 0 else co.full_order_observer
        self.observer = design(self.model, [-8 * w] if seed % 3 == 0 else [-8 * w, -9 * w])
        self.plant = ct.tf(gain * w * w, [1, 2 * damping * w, w * w])
        if seed % 4:
            self.plant = self.plant * ct.tf(*ct.pade(0.02 / w, 2 * (seed % 4) - 1))

        # With p = s / w, the compensator solves  (p^2 + 2 z p + 1) den + gain num = the poles.
        poles = np.r_[
            np.linalg.eigvals(self.model.A - self.model.B @ self.K), self.observer.poles()
        ]
        self.den, self.num = np.polydiv(np.poly(poles / w).real, [1, 2 * damping, 1])
        self.gain = gain

    def P(self, s):
        return ratio(self.plant.num[0][0], self.plant.den[0][0], s)

    def C(self, s):
        return ratio(self.num, self.den, s / self.w) / self.gain

    def L(self, s):
        return self.P(s) * self.C(s)


@pytest.fixture(params=range(33), scope="module")
def design(request):
    with mpmath.workdps(50):
        yield Design(request.param)


def along(function, omega):
    return np.array([complex(function(mpmath.mpc(0, w))) for w in omega])


def test_margins(design):
    L = co.loop_transfer(design.plant, design.observer, design.K)
    _, phase, _, crossover = ct.margin(L)
    exact = along(design.L, [crossover])[0]
    assert abs(exact) == pytest.approx(1, abs=1e-5)
    assert phase == pytest.approx(np.degrees(np.angle(-exact)), abs=1e-3)
    analysis = co.loop_analysis(design.plant, design.observer, design.K)
    assert analysis.phase_margin == pytest.approx(abs(phase), abs=1e-3)
    omega = design.w * np.geomspace(0.1, 300, 120)
    balanced_sensitivity = abs(1 / (1 + along(design.L, omega)) - 0.5)
    assert ct.disk_margins(L, omega)[0] == pytest.approx(1 / balanced_sensitivity.max(), rel=1e-6)


def test_frequency_responses_and_steady_gains(design):
    P, C, L = design.P, design.C, design.L
    analysis = co.loop_analysis(design.plant, design.observer, design.K)
    compensator = co.observer_controller(design.observer, design.K)
    closed = co.combine_with_feedback(design.plant, design.observer, design.K, inplist=["d"])
    omega = design.w * np.array([0.03, 1, 7, 60])
    for system, exact in [
        (compensator, C),
        (analysis.loop_transfer, L),
        (analysis.sensitivity, lambda s: 1 / (1 + L(s))),
        (analysis.complementary_sensitivity, lambda s: L(s) / (1 + L(s))),
        (analysis.load_sensitivity, lambda s: P(s) / (1 + L(s))),
        (analysis.noise_sensitivity, lambda s: C(s) / (1 + L(s))),
        (ct.feedback(analysis.loop_transfer), lambda s: L(s) / (1 + L(s))),
        (closed, lambda s: P(s) / (1 + L(s))),
    ]:
        found = ct.frequency_response(system, omega).complex
        np.testing.assert_allclose(found, along(exact, omega), rtol=1e-6)
        assert system.dcgain() == pytest.approx(along(exact, [0])[0].real, rel=1e-6)


def test_step_responses(design):
    times = np.linspace(0, 2 / design.w, 41)
    closed = co.combine_with_feedback(design.plant, design.observer, design.K, inplist=["d"])
    load = co.loop_analysis(design.plant, design.observer, design.K).load_sensitivity
    with mpmath.workdps(30):
        exact = mpmath.invertlaplace(lambda s: design.P(s) / (1 + design.L(s)) / s, times[-1])
    for system in (closed, load):
        assert ct.step_response(system, times).outputs[-1] == pytest.approx(float(exact), rel=1e-6)


def test_a_compensator_that_rounding_ruins_warns():
    """The observer's poles are far slower than the winding's, so its gains are huge."""
    J, b, k, R, L = 3.2284e-6, 3.5077e-6, 0.0274, 4, 2.75e-6
    A = [[0, 1, 0], [0, -b / J, k / J], [0, -k / L, -R / L]]
    motor = ct.ss(A, [[0], [0], [1 / L]], [[1, 0, 0]], 0)
    K = ct.place(motor.A, motor.B, [-100 + 100j, -100 - 100j, -200])
    observer = co.full_order_observer(motor, [-500, -600, -700])
    for build in (co.observer_controller, co.servo_controller):
        with pytest.warns(co.ObserverWarning, match="rounding"):
            build(observer, K)
    with pytest.warns(co.ObserverWarning, match="rounding"):
        co.loop_transfer(motor, observer, K)
