"""A traced solve, inverse or determinant is NumPy's, and has the right derivatives."""

import numpy as np
import pytest
from routes import ROUTES, by_route, directly

from control_observers.symbolic.graph import Graph
from control_observers.symbolic.tracing import Tracer


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("n", [3, 4])
def test_ill_conditioned_solve_is_as_accurate_as_numpys(route, n, tmp_path):
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    M = Q @ np.diag(np.geomspace(1, 1e-6, n)) @ Q.T
    rows = rng.normal(size=(5, n))
    found = by_route(route, lambda x: np.linalg.solve(M * np.exp(x[0]), M @ x), rows, tmp_path)
    assert abs(found * np.exp(rows[:, :1]) - rows).max() < 1e-9


@pytest.mark.parametrize("function", [np.linalg.inv, np.linalg.det])
def test_a_zero_on_the_diagonal_is_no_pivot(function, tmp_path):
    rng = np.random.default_rng(0)
    rows = np.array([np.eye(4)[rng.permutation(4)].ravel() for _ in range(9)])
    rows = np.vstack([rows, rng.normal(size=(9, 16))])

    def of_entries(x):
        return function(x.reshape(4, 4))

    found = by_route("evaluated", of_entries, rows, tmp_path)
    np.testing.assert_allclose(found, directly(of_entries, rows), rtol=1e-11, atol=1e-13)


def test_determinant_of_a_singular_matrix_is_zero(tmp_path):
    rows = [np.zeros(16), np.ones(16)]
    assert not by_route("evaluated", lambda x: np.linalg.det(x.reshape(4, 4)), rows, tmp_path).any()


def test_large_determinant_obeys_jacobis_formula():
    M, E = np.random.default_rng(0).normal(size=(2, 10, 10))
    graph = Tracer().trace(lambda t, x: np.linalg.det(M + x[0] * E), "f", 1, np.zeros(1)).graph
    both = Graph(graph.inputs, [*graph.outputs, *graph.slopes([1])])
    expected = np.linalg.det(M) * np.array([1, np.trace(np.linalg.solve(M, E))])
    np.testing.assert_allclose(both(np.zeros(2)), expected, rtol=1e-10)
