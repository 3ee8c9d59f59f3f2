"""The closed loop in python-control's own functions, at any time scale, against mpmath."""

import control as ct
import mpmath
import numpy as np
import pytest

import control_observers as co


def polynomial(coefficients, w):
    """Return the coefficients in p = s / w, in higher precision."""
    powers = range(len(coefficients) - 1, -1, -1)
    return np.array([mpmath.mpf(a) * mpmath.mpf(w) ** k for a, k in zip(coefficients, powers)])


def value(coefficients, p):
    return sum(a * p**k for k, a in enumerate(coefficients[::-1]))


@pytest.mark.parametrize("seed", range(40))
@mpmath.workdps(50)
def test_loop_of_a_transfer_function(seed):
    rng = np.random.default_rng(seed)
    w = 10 ** rng.uniform(-4, 6) if seed > 15 else [1e-4, 1e6][seed % 2]
    gain = 10 ** rng.uniform(-6, 6)
    stiffness = rng.choice([0, 1])
    model = ct.ss([[0, 1], [-stiffness * w * w, -0.2 * w]], [[0], [gain * w * w]], [[1, 0]], 0)
    K = np.array([[6 - stiffness, 4.8 / w]]) / gain
    observer = co.full_order_observer(model, [-8 * w, -9 * w])
    plant = ct.tf(gain * w * w, [1, 0.2 * w, stiffness * w * w])
    if seed % 4 < 3:
        plant = plant * ct.tf(*ct.pade(0.02 / w, int(rng.integers(1, 7))))
    loop = co.combine_with_feedback(plant, observer, K, feedfwd_gain="unit")

    # The compensator is S / R, where (p^2 + 0.2 p + stiffness) R + S has the four poles.
    R, S = np.polydiv(np.poly([-2, -3, -8, -9]), [1, 0.2, stiffness])
    num = polynomial(plant.num[0][0], w)
    den = polynomial(plant.den[0][0], w)
    closed = np.polyadd(np.convolve(den, R), np.convolve(num, S / gain))
    forward = np.convolve(num, np.poly([-8, -9]))
    forward = forward * closed[-1] / forward[-1]
    companion = mpmath.matrix(np.eye(len(closed) - 1, k=-1).tolist())
    companion[0, :] = mpmath.matrix([list(-closed[1:] / closed[0])])
    poles = mpmath.eig(companion, right=False)

    assert loop.dcgain() == pytest.approx(1, abs=1e-6)
    omega = np.logspace(-2, 1.5, 8)
    expected = [complex(value(forward, 1j * p) / value(closed, 1j * p)) for p in omega]
    found = ct.frequency_response(loop, w * omega).complex
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    for pole in poles:
        assert abs(loop.poles() / w / complex(pole) - 1).min() < 1e-6
    times = np.linspace(0, 4, 9)
    residues = [value(forward, p) / (p * value(np.polyder(closed), p)) for p in poles]
    step = [1 + sum(r * mpmath.exp(p * t) for r, p in zip(residues, poles)).real for t in times]
    found = ct.step_response(loop, times / w).outputs
    np.testing.assert_allclose(found, np.array(step, float), atol=1e-6)
