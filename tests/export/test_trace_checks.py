"""What the export checks before a function becomes C, and before a design becomes float."""

import math

import control as ct
import numpy as np
import pytest
from routes import by_route, directly

import control_observers as co
from control_observers.symbolic.libraries import UntraceableError

ROWS = np.array([[20.0, 0], [70, 90], [90, 90], [90, 0]])
AS_IN_PYTHON = {
    "sum": lambda x: sum(float(each) > 60 for each in x),
    "integers": lambda x: int(float(x[0]) > 60) + int(float(x[0]) > 80),
    "difference": lambda x: (float(x[0]) > 60) - (float(x[1]) > 80),
    "negative": lambda x: -(float(x[0]) > 60),
    "is True": lambda x: 1 if (float(x[0]) > 60) is True else 2,
    "is False": lambda x: 1 if (math.sqrt(abs(x[0])) > 8) is False else 2,
    "is another": lambda x: (x[0].item() > 60) is (x[1].item() > 60),
    "is from math": lambda x: math.isclose(x[0], 90) is True,
    "equals True": lambda x: (float(x[0]) > 60) == True,  # noqa: E712
    "type": lambda x: 1 if type(float(x[0]) > 60) is bool else 2,
    "isinstance": lambda x: 1 if isinstance(float(x[0]) > 60, bool) else 2,
    "NumPy's is never True": lambda x: 1 if (x[0] > 60) is True else 2,
    "NumPy's add by or": lambda x: (x[0] > 60) + (x[1] > 80),
    "one of each": lambda x: (float(x[0]) > 60) + (x[1] > 80),
    "NumPy's own type": lambda x: (np.float64(x[0]) > 60) + (np.float64(x[1]) > 80),
    "NumPy's function": lambda x: np.add(float(x[0]) > 60, float(x[1]) > 80),
}
AMBIGUOUS = {
    "float": lambda x: (float(x[0]) > 60) + (float(x[0]) > 80),
    "math": lambda x: (math.fabs(x[0]) > 60) + (2 * math.hypot(*x) > 80),
    "tolist": lambda x: (x.tolist()[0] > 60) + (x.tolist()[1] > 80),
    "round": lambda x: (round(x[0]) > 60) + (int(x[1]) > 80),
    "constant": lambda x: True + (x.item(0) > 60),
    "invert": lambda x: ~(float(x[0]) > 60),
}


@pytest.mark.parametrize("name", AS_IN_PYTHON)
def test_conditions_give_what_they_give_on_numbers(name, tmp_path):
    function = AS_IN_PYTHON[name]
    assert (by_route("numpy", function, ROWS, tmp_path) == directly(function, ROWS)).all()


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_arithmetic_that_differs_on_pythons_conditions_is_refused(name, tmp_path):
    with pytest.raises(UntraceableError, match=rf'at line \d+ .*`"{name}": .* in Python but'):
        by_route("numpy", AMBIGUOUS[name], ROWS, tmp_path)


def misleading(x):
    """Return 1 on numbers, and 0 in a trace."""
    return float(type(x[0]) is np.float64)


def filter_of(extra, **params):
    def update(t, x, u, p):
        return 0.5 * x + extra(t, x, u, p)

    plant = ct.nlsys(update, states=3, inputs=1, outputs=3, dt=1, params=params)
    return co.kalman_stepper(plant, QN=1, RN=1, G=np.eye(3), P0=1)


REGIONS = {
    "above": lambda t, x, u: x[0] > 80,
    "far below": lambda t, x, u: x[1] < -1e9,
    "input": lambda t, x, u: u[0] > 1e6,
    "mode": lambda t, x, u: u[0] == 300,
    "late": lambda t, x, u: t > 1e7,
    "band": lambda t, x, u: 1e6 < x[0] < 1e6 + 1,
    "distance": lambda t, x, u: abs(x[0] - 500) < 0.01,
    "disc": lambda t, x, u: (x[0] - 300) ** 2 + (x[1] + 400) ** 2 < 25,
    "product": lambda t, x, u: x[0] * x[1] > 1e8,
    "steep": lambda t, x, u: np.exp(x[0]) > 1e40,
    "nested": lambda t, x, u: x[0] > 80 and x[1] > 1e6 and x[2] < -300 and u[0] > 50,
    "all at once": lambda t, x, u: np.all(x > [80, 1e6, 300]) & (u[0] < -50),
    "coupled": lambda t, x, u: x[0] > 80 and x[1] > 10 * x[0] and x[2] > x[0] + x[1],
}


@pytest.mark.parametrize("name", REGIONS)
def test_check_visits_both_sides_of_far_thresholds(name):
    is_inside = REGIONS[name]
    co.export_c(filter_of(lambda t, x, u, p: 1.0 if is_inside(t, x, u) else 0.0))
    with pytest.raises(ValueError, match="differs from it"):
        co.export_c(filter_of(lambda t, x, u, p: misleading(x) if is_inside(t, x, u) else 0.0))


@pytest.mark.parametrize("name", ["nested", "all at once", "coupled"])
def test_check_finds_nested_thresholds_among_many_others(name):
    def extra(t, x, u, p):
        inside = misleading(x) if REGIONS[name](t, x, u) else 0.0
        return inside + sum(np.clip(x, -limit, limit) for limit in range(1, 21))

    with pytest.raises(ValueError, match="differs from it"):
        co.export_c(filter_of(extra))


def test_check_visits_far_thresholds_with_tunable_parameters():
    with pytest.raises(ValueError, match="differs from it"):
        live = filter_of(lambda t, x, u, p: misleading(x) if p["k"] > 500 else 0.0, k=1.0)
        co.export_c(live, tunable="k")
    # Twice a list is a longer list, and twice an array is not.
    live = filter_of(lambda t, x, u, p: (2 * p["k"])[0] if x[0] > 500 else 0.0, k=[1.0])
    with pytest.raises(ValueError, match="gives other values when 'k'"):
        co.export_c(live, tunable="k")


def test_overflow_and_round_off_far_out_refuse_nothing():
    def extra(t, x, u, p):
        smooth = 1 / (1 + math.exp(-x[0])) + np.sin(np.dot([0.1, 0.7, 0.3], x))
        return smooth if np.linalg.norm(x) < 1e15 and x[0] > -1e4 else 2 * smooth

    co.export_c(filter_of(extra))


@pytest.mark.parametrize("pole", [0, 8e-7, 1e-4, 0.01])
@pytest.mark.parametrize("n", [2, 3, 4])
def test_poles_near_zero_give_no_warning_about_float(n, pole, recwarn):
    plant = ct.ss(0.9 * np.eye(n) + 0.7 * np.eye(n, k=1), np.ones((n, 1)), np.eye(1, n), 0, 1)
    co.export_c(co.discrete_observer(plant, pole * np.arange(1, n + 1)), dtype="float")
    assert not [each for each in recwarn if "float" in str(each.message)]


def test_deadbeat_observer_that_float_spoils_warns():
    plant = ct.ss(np.diag(np.linspace(0.7, 0.9, 4)), np.ones((4, 1)), np.ones((1, 4)), 0, 1)
    with pytest.warns(co.ObserverWarning, match="Rounding to float moves"):
        co.export_c(co.discrete_observer(plant, np.zeros(4)), dtype="float")
