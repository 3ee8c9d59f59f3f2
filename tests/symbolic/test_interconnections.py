"""A plant that is built of python-control's blocks is traced, as one written by hand is."""

import control as ct
import numpy as np
import pytest

import control_observers as co
from control_observers.symbolic.libraries import UntraceableError
from control_observers.symbolic.tracing import Tracer

SIZES = {"inputs": 1, "outputs": 1}


def swing():
    def update(t, x, u, params):
        return u - params["k"] * np.sin(x)

    return ct.nlsys(update, states=1, inputs="v", outputs="y", params={"k": 2.0})


def limiter():
    return ct.nlsys(None, lambda t, x, u, params: 1.0 if u[0] > 1 else u[0], **SIZES)


def lag():
    return ct.ss(-1, 1, 1, 0.5, inputs="u", outputs="v")


PLANTS = {
    "series": lambda: swing() * lag(),
    "parallel": lambda: swing() + lag(),
    "feedback": lambda: ct.feedback(swing(), lag()),
    "nested": lambda: ct.feedback(3 * swing() * limiter(), 2) - lag(),
    "by name": lambda: ct.interconnect([swing(), lag()], inputs="u", outputs=["y", "v"]),
}


@pytest.mark.parametrize("kind", PLANTS)
def test_trace_is_python_controls_own_function(kind):
    plant, tracer, params = PLANTS[kind](), Tracer(), {"k": 3.0}
    n = plant.nstates
    rows = 2 * np.random.default_rng(0).normal(size=(20, n + 2))
    for function, size in [(plant.updfcn, n), (plant.outfcn, plant.noutputs)]:
        graph = tracer.trace(function, "f", size, np.zeros(n), np.zeros(1), params).graph
        expected = [function(row[0], row[1:-1], row[-1:], params) for row in rows]
        np.testing.assert_allclose(graph.at_rows(rows), expected, atol=1e-13)


@pytest.mark.parametrize("kind", PLANTS)
def test_filter_is_exported(kind):
    live = co.kalman_stepper(PLANTS[kind](), QN=1, RN=1, P0=1)
    assert live.path.startswith("traced")
    co.export_c(live)


def test_algebraic_loop_is_refused():
    plant = swing() * ct.feedback(limiter(), 0.5)
    with pytest.raises(UntraceableError, match="algebraic loop"):
        Tracer().trace(plant.updfcn, "f", 1, np.zeros(1), np.zeros(1), {})
