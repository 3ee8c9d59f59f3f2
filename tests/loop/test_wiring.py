"""Names, coordinates and operating points mean the same on every route."""

import copy
import pickle

import control as ct
import numpy as np
import pytest

import control_observers as co
from control_observers.loop.setup import set_up
from control_observers.model.likeness import is_really_nonlinear
from control_observers.model.nonlinear_plant import as_model

NAMES = {"states": ["angle", "speed"], "inputs": "torque", "outputs": "encoder"}


def nonlinear(spring, damping=0.2):
    def rates(t, x, u, params):
        return [x[1], u[0] - spring(x[0]) - damping * x[1]]

    return ct.nlsys(rates, lambda t, x, u, params: x[0], **NAMES)


def pendulum(damping=0.2):
    return nonlinear(lambda angle: 9.81 * np.sin(angle), damping)


def oscillator(k=2.0, c=0.5, m=1.0):
    return ct.ss([[0, 1], [-k / m, -c / m]], [[0], [1 / m]], [[1, 0]], 0, **NAMES)


def design(model, dt=None):
    K = ct.place(model.A, model.B, [-3, -4])
    if dt:
        return co.discrete_observer(model, [0.8, 0.7], dt=dt), K
    return co.full_order_observer(model, [-12, -13]), K


@pytest.mark.parametrize("dt", [None, 0.01])
@pytest.mark.parametrize("named", [True, False])
def test_zero_is_doubted_only_if_another_point_explains_the_model(dt, named):
    def doubt(true, designed_on, angle, **options):
        model = designed_on.linearize([angle, 0], 0, copy_names=named)
        return set_up(true, *design(model, dt), 0, **options).point_doubt()

    assert "operating_point" in doubt(pendulum(), pendulum(), np.pi)
    assert doubt(pendulum(), pendulum(), 0.5)
    assert not doubt(pendulum(), pendulum(), np.pi, operating_point=(0, 0))
    assert not doubt(pendulum(), pendulum(), 0)
    assert not doubt(pendulum(damping=1), pendulum(), 0)
    assert not doubt(nonlinear(lambda x: 3 * x), nonlinear(lambda x: 2 * x), 0)
    assert not doubt(nonlinear(lambda x: 3 * x + x**3), nonlinear(lambda x: 2 * x), 0)
    assert not doubt(nonlinear(np.square, 1), nonlinear(np.square), 0)


def test_loop_of_a_nonlinear_plant_warns_and_pickles():
    model = pendulum().linearize([np.pi, 0], 0, copy_names=True)
    setup = set_up(pendulum(), *design(model), 0)
    with pytest.warns(co.ObserverWarning, match="another point"):
        setup.linear_loop()
    assert pickle.loads(pickle.dumps(setup.linear_loop(check_point=False))).wiring.established
    assert is_really_nonlinear(as_model(pendulum()))
    assert not is_really_nonlinear(as_model(nonlinear(lambda x: 1e6 * x + 3)))


@pytest.mark.parametrize("dt", [None, 0.01])
@pytest.mark.parametrize("error", [1, 1.001, 1.05])
def test_equal_names_in_other_coordinates(dt, error):
    true = oscillator(k=2 * error, m=1 / error)
    others = [ct.canonical_form(true, form)[0] for form in ("observable", "reachable")]
    others += [ct.similarity_transform(true, T) for T in (np.diag([1, 2]), [[1, 0], [1, 1]])]
    for other in others:
        with pytest.warns(co.ObserverWarning, match="other coordinates"):
            co.combine_with_feedback(other, *design(oscillator(), dt), outlist="error")


@pytest.mark.parametrize("dt", [None, 0.01])
def test_wrong_parameters_are_the_same_coordinates(dt):
    rng = np.random.default_rng(0)
    observer, K = design(oscillator(), dt)
    for spread in np.repeat([0.01, 0.3, 1.5], 30):
        true = oscillator(*([2, 0.5, 1] * 10 ** rng.uniform(-spread, spread, 3)))
        assert set_up(true, observer, K, 0).wiring.established


@pytest.mark.parametrize("dt", [None, 0.01])
def test_wrong_load_that_the_sensor_hardly_sees(dt):
    def two_masses(load):
        A = [[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, 0, 0], [1 / load, -1 / load, 0, 0]]
        return ct.ss(A, [[0], [0], [1], [0]], [[1, 0, 0, 0]], 0, states=["a", "b", "va", "vb"])

    model = two_masses(0.2).sample(dt) if dt else two_masses(0.2)
    observer = co.kalman_observer(model, 1, 1)
    for load in np.geomspace(0.02, 2, 15):
        assert set_up(two_masses(load), observer, np.zeros((1, 4)), 0).wiring.established


def test_canonical_form_that_keeps_the_chain_of_integrators():
    def cart(g):
        A = [[0, 1, 0, 0], [0, 0, -0.2 * g, 0], [0, 0, 0, 1], [0, 0, 2.4 * g, 0]]
        return ct.ss(A, [[0], [1], [0], [-2]], [[1, 0, 0, 0]], 0, states=["x", "v", "a", "w"])

    observer = co.kalman_observer(cart(9.8), 1, 1)
    for g in np.linspace(9.5, 10.1, 7):
        other = ct.canonical_form(cart(g), "observable")[0]
        assert not set_up(other, observer, np.zeros((1, 4)), 0).wiring.established


@pytest.mark.parametrize("label", "rdv")
@pytest.mark.parametrize("limits", [None, (-1e3, 1e3)])
def test_plant_input_with_the_name_of_a_group(label, limits):
    def loop(name, **options):
        base = oscillator()
        plant = ct.ss(base.A, [[0, 1], [1, 0]], base.C, 0, inputs=["force", name])
        observer = co.full_order_observer(plant, [-8, -9], unknown_inputs=name)
        controller = co.servo_controller(observer, [[4, 4.5]], limits=limits)
        return co.combine_with_feedback(plant, controller, **options).linearize(0, 0).dcgain()

    groups = loop("wind", inplist=["r", "d", "v"])[0]
    assert loop(label) == pytest.approx(groups[0])
    assert loop(label, inplist=label) == pytest.approx(groups[2])
    singles = loop(label, inplist=["v[0]", "d[1]", "r[0]", label])[0]
    np.testing.assert_allclose(singles, groups[[3, 2, 0, 2]], rtol=1e-6)


def test_actuator_with_the_name_of_a_group():
    plant = ct.ss(-1, 1, 1, 0, inputs="v")
    observer = co.full_order_observer(plant, [-5])
    with pytest.warns(co.ObserverWarning, match="sensor noise"):
        assert co.combine_with_feedback(plant, observer, 1, inplist="v").input_labels == ["v[0]"]


@pytest.mark.parametrize("route", ["error", "observer", "nonlinear"])
@pytest.mark.parametrize("form", ["continuous", "prediction", "current"])
def test_residual_is_the_innovation(route, form):
    plant = oscillator()
    plant = ct.ss(plant.A, plant.B, plant.C, 0.01, **NAMES)
    observer, K = design(plant)
    if form != "continuous":
        plant = plant.sample(0.01)
        observer = co.discrete_observer(plant, [0.8, 0.7], form=form)
    controller = co.servo_controller(observer, K, limits=(-9, 9) if route == "nonlinear" else None)
    options = {"coordinates": "error"} if route == "error" else {"coordinates": "observer"}
    outlist = ["speed_hat", "encoder_residual", "residual"]
    loop = co.combine_with_feedback(
        plant, controller, inplist=["r", "v"], outlist=outlist, **options
    )
    assert loop.output_labels[:2] == outlist[:2]
    point = 1.01 + 0.3j
    # From noise to innovation is I - C (sI - A + L C)^-1 L, whatever the feedback.
    L = observer.gain
    expected = 1 - plant.C @ np.linalg.solve(point * np.eye(2) - plant.A + L @ plant.C, L)
    found = (loop.linearize(0, 0) if route == "nonlinear" else loop)(point)
    np.testing.assert_allclose(found[1:], [[0, expected.item()]] * 2, atol=1e-6)


def assert_names_agree(response):
    for label in set(response.state_labels) & set(response.output_labels):
        np.testing.assert_allclose(response.states[label], response.outputs[label], atol=1e-12)


@pytest.mark.parametrize("options", [{"operating_point": ([np.pi, 0], 0)}, {"angles": "angle"}])
def test_state_and_output_of_one_name_agree(options):
    plant = pendulum()
    observer, K = design(plant.linearize([np.pi, 0], 0, copy_names=True))
    times = np.linspace(0, 2, 21)
    loop = co.combine_with_feedback(
        plant, co.servo_controller(observer, K, **options), outlist="xhat"
    )
    assert "angle_hat" not in loop.state_labels
    assert "speed_hat" in loop.state_labels
    assert_names_agree(ct.input_output_response(loop, times, 0, loop.initial_state([4, 0])))
    assert_names_agree(co.observer_response(observer, times, 4 * times, 0, **options))


def test_nonlinear_observer_with_an_angle():
    observer = co.nonlinear_observer(pendulum(), [[20], [100]], angles="angle")
    assert copy.deepcopy(observer).state_labels == ["angle_hat_unwrapped", "speed_hat"]
    times = np.linspace(0, 2, 21)
    assert_names_agree(co.observer_response(observer, times, 4 * times, 0))


@pytest.mark.parametrize("point", [([3], [9]), (3, 9), ([3, 9], [9, 0]), ({"speed": 3}, [9])])
def test_operating_point_of_either_plant(point):
    def rates(t, x, u, params):
        return [x[1] + u[1] - x[0] ** 2, 50 * (u[0] - x[1])]

    names = {"states": ["speed", "force"], "inputs": ["drive", "wind"], "outputs": "speed"}
    true = ct.nlsys(rates, lambda t, x, u, params: x[0], **names)
    model = ct.ss(-6, 1, 1, 0, states="speed", inputs="drive", outputs="speed")
    observer = co.full_order_observer(model, [-20])
    loop = co.combine_with_feedback(true, observer, 1, operating_point=point)
    response = ct.input_output_response(loop, [0, 1], 0, loop.initial_state([3, 9]))
    np.testing.assert_allclose(response.outputs, 3, atol=1e-6)
