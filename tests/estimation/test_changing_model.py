"""A live step follows a model that has changed away from the estimate, or later in the step."""

import control as ct
import numpy as np
import pytest

import control_observers as co
from control_observers.model.nonlinear_plant import as_model
from control_observers.symbolic.drivers.checked import CheckedStep

SIZES = {"states": 1, "inputs": 1, "outputs": 1}


def test_table_that_grows_before_each_step():
    times, flows = [0.0], [0.0]
    tank = ct.nlsys(lambda t, x, u, params: np.interp(t, times, flows), **SIZES)
    live = co.kalman_stepper(tank, 0.01, 0.01, G=1, P0=0.01, dt=1)
    for flow in (0.0, 0.0, 4.0, 4.0):
        times.append(times[-1] + 1)
        flows.append(flow)
        live.predict(0.0)
    assert live.estimate[0] == pytest.approx(2 + 4, abs=1e-3)  # the area under the table


def test_limit_that_only_a_sigma_point_reaches():
    limit = [10.0]
    plant = ct.nlsys(lambda t, x, u, params: np.minimum(x, limit[0]), dt=1, **SIZES)
    live = co.kalman_stepper(plant, 0.01, 0.01, G=1, P0=1, method="unscented")
    limit[0] = 0.5
    live.predict(0.0)
    assert live.estimate[0] == pytest.approx((0.5 - 1) / 2)  # the sigma points are 1 and -1


def test_checked_step_declines_if_the_end_of_the_step_has_changed():
    flows = [0.0, 0.0]
    tank = ct.nlsys(lambda t, x, u, params: np.interp(t, [0, 1], flows), **SIZES)
    model = as_model(tank).sampled(1.0)
    step = CheckedStep(lambda z: model.f(z[0], z[1:2], z[2:], {}), (3, 1), uses_slopes=False)
    given = np.array([0.0, 1.0, 0.0])
    assert step(given) == pytest.approx(1)
    flows[1] = 4.0
    assert step(given) is None
