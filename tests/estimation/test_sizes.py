"""Filters with many states or sensors take other routes, and give the textbook's results."""

import control as ct
import numpy as np
import pytest
from cases import arbitrary_readings, assert_close

import control_observers as co
from control_observers.symbolic.routes import machine_code

pytestmark = arbitrary_readings


def textbook(A, C, R, y):
    """The covariance form and the Rauch-Tung-Striebel smoother, for Q = P0 = I."""
    x, P, priors, filtered = np.zeros(len(A)), np.eye(len(A)), [], []
    for row in y:
        priors.append((x, P))
        seen = ~np.isnan(row)
        S = C[seen] @ P @ C[seen].T + R[seen][:, seen]
        K = np.linalg.solve(S, C[seen] @ P).T
        x, P = x + K @ (row[seen] - C[seen] @ x), P - K @ S @ K.T
        filtered.append((x, P))
        x, P = A @ x, A @ P @ A.T + np.eye(len(A))
    smoothed = filtered[-1:]
    for (x, P), (x_prior, P_prior) in zip(filtered[-2::-1], priors[::-1]):
        J, (x_next, P_next) = np.linalg.solve(P_prior, A @ P).T, smoothed[-1]
        smoothed.append((x + J @ (x_next - x_prior), P + J @ (P_next - P_prior) @ J.T))
    return filtered, smoothed[::-1]


@pytest.mark.parametrize(
    ("n", "p", "shared", "missing"),
    [(14, 3, 0, 0.2), (14, 3, 0.5, 0.2), (45, 2, 0, 0.2), (3, 70, 0, 0.2), (3, 40, 0.5, 0.2)]
    + [(14, 3, 0, 0), (3, 70, 0, 0)],
)
def test_large_filter_and_smoother(n, p, shared, missing, path):
    rng = np.random.default_rng(0)
    A, C = 0.7 * rng.standard_normal((n, n)) / np.sqrt(n), rng.standard_normal((p, n))
    R, y = np.diag(rng.uniform(0.5, 2, p)) + shared, rng.standard_normal((150, p))
    y[rng.random(y.shape) < missing] = np.nan
    plant = ct.ss(A, np.eye(n), C, 0, 1)
    for smooth, expected in enumerate(textbook(A, C, R, y)):
        run = co.kalman_response(plant, range(150), y.T, 0, QN=1, RN=R, P0=1, smooth=smooth)
        assert_close(run.outputs.T, [x for x, _ in expected])
        assert_close(np.moveaxis(run.covariance, -1, 0), [P for _, P in expected])


@pytest.mark.parametrize("method", ["extended", "unscented"])
def test_continuous_plant_with_many_noises_gives_the_linear_filter(method, fast):
    n = 10
    rng = np.random.default_rng(0)
    A = 0.3 * np.roll(np.eye(n), 1, axis=0) - np.eye(n)
    root = rng.normal(size=(n, n))
    ring = ct.nlsys(
        lambda t, x, u, params: A @ x, lambda t, x, u, params: x[0], states=n, inputs=0, outputs=1
    )
    linear = ct.ss(A, np.zeros((n, 1)), np.eye(n)[:1], 0)
    log = 0.1 * np.arange(10), rng.normal(size=10)
    noise = {"QN": root.T @ root, "RN": 1, "P0": 1, "G": np.eye(n)}
    found = co.kalman_response(ring, *log, method=method, **noise)
    assert_close(found.outputs, co.kalman_response(linear, *log, 0, **noise).outputs, 1e-6)


def test_code_of_a_continuous_filter_does_not_grow_as_the_cube_of_its_states(monkeypatch):
    pytest.importorskip("llvmlite")
    n = 50
    lines = []

    def count(text):
        lines.append(text.count("\n"))
        raise SystemExit

    monkeypatch.setattr(machine_code, "_compile", count)
    ring = ct.nlsys(
        lambda t, x, u, params: np.tanh(np.roll(x, 1)) - x, states=n, inputs=0, outputs=n
    )
    with pytest.raises(SystemExit):
        co.kalman_response(ring, range(1000), np.zeros((n, 1000)), QN=1, RN=1, P0=1, G=np.eye(n))
    assert lines[0] < n**3
