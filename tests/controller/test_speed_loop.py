"""Speed control of a shaft whose angle is measured."""

import pickle

import control as ct
import numpy as np
import pytest
from cases import needs_compiler
from compiled import run_main
from numpy.testing import assert_allclose

import control_observers as co

DT = 0.002
ANGLES = ["angle", "encoder"]
FIGURES = ["gain_limits", "phase_margin", "delay_margin", "disk_margin", "peak_sensitivity"]


def motor(friction=3.0, gain=6.0, spring=0.0):
    names = {"states": ["angle", "speed"], "inputs": "volts", "outputs": "encoder"}
    return ct.ss([[0, 1], [-spring, -friction]], [[0], [gain]], [[1, 0]], 0, **names)


def loaded(plant):
    B = np.hstack([plant.B, -plant.B])
    names = {"states": plant.state_labels, "outputs": plant.output_labels}
    return ct.ss(plant.A, B, plant.C, 0, inputs=[*plant.input_labels, "load"], **names)


def observer_of(plant, order, dt):
    count = plant.nstates - (order == "reduced") * plant.noutputs
    poles = -30.0 - 5 * np.arange(count)
    if order == "current":
        return co.discrete_observer(plant, s_poles=poles, dt=dt, form="current")
    design = co.reduced_order_observer if order == "reduced" else co.full_order_observer
    return design(plant.sample(dt), np.exp(poles * dt)) if dt else design(plant, poles)


def speed_servo(order="current", dt=DT, cancel=True, K=(0, 2), **options):
    observer = observer_of(co.add_disturbance_model(motor()) if cancel else motor(), order, dt)
    options = {"tracked": "speed", "cancel_disturbances": cancel} | options
    return co.servo_controller(observer, K, **options)


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


KINDS = [("full", 0), ("reduced", 0), ("full", DT), ("current", DT), ("reduced", DT)]


@pytest.mark.parametrize("angles", [None, ANGLES])
@pytest.mark.parametrize(("order", "dt"), KINDS)
def test_speed_settles_on_the_reference_with_a_load_and_a_wrong_model(order, dt, angles):
    controller = speed_servo(order, dt, angles=angles, limits=(-12, 12))
    time = np.linspace(0, 5, 51)
    response = co.loop_response(loaded(motor(2, 7)), controller, time, 10, {"load": 1})
    assert response.states["speed"][-1] == pytest.approx(10, abs=1e-4)
    assert response.states["angle"][-1] > 40


@pytest.mark.parametrize(("order", "dt"), KINDS)
def test_response_is_that_of_the_speed_alone(order, dt):
    time = np.linspace(0, 1, 51)
    response = co.loop_response(motor(), speed_servo(order, dt, cancel=False), time, 10)
    exact = 10 * (1 - np.exp(-15 * time))
    assert_allclose(response.states["speed"], exact, atol=0.1 if dt else 1e-7)


@pytest.mark.parametrize("angles", [None, ANGLES])
@pytest.mark.parametrize("order", ["full", "current", "reduced"])
def test_stepper_follows_an_encoder_that_may_wrap(order, angles):
    stepper = pickle.loads(pickle.dumps(speed_servo(order, angles=angles))).stepper()
    plant, x = motor().sample(DT), np.zeros(2)
    for _ in range(1500):
        x = plant.A @ x + plant.B @ (stepper.step(50, wrapped(x[0]) if angles else x[0]) - 1)
    assert x[1] == pytest.approx(50, abs=1e-6)


def test_gain_may_be_a_function():
    controller = speed_servo(K=lambda x, r: 2 * (r - x[1]), feedfwd_gain="unit")
    response = co.loop_response(loaded(motor()), controller, [0, 3], 10, {"load": 1})
    assert response.states["speed"][-1] == pytest.approx(10)


def test_disturbance_that_moves_the_angle_itself_is_cancelled_in_the_speed():
    A = [[0, 1, 1], [0, -3, 2], [0, 0, 0]]
    plant = ct.ss(A, [[0], [6], [0]], np.eye(2, 3), 0, states=["angle", "speed", "d_slip"])
    observer = co.full_order_observer(plant, [-20, -25, -30])
    controller = co.servo_controller(observer, [0, 2], tracked="speed", cancel_disturbances=True)
    response = co.loop_response(plant, controller, [0, 3], 10, x0=[0, 0, 1])
    assert response.states["speed"][-1] == pytest.approx(10)


@needs_compiler
@pytest.mark.parametrize("tunable", [(), "K"])
@pytest.mark.parametrize("order", ["full", "current", "reduced"])
def test_float_code_holds_the_speed_over_very_many_turns(order, tunable, tmp_path):
    """At 200 rad/s, four million samples are 250,000 turns."""
    code = co.export_c(speed_servo(order, angles=ANGLES), name="m", dtype="float", tunable=tunable)
    A, B = ct.ssdata(motor().sample(DT))[:2]
    body = f"""
        double angle = 0, speed = 0, worst = 0; float r = 200, y, u;
        for (long k = 0; k < 4000000; k++) {{
            y = (float)angle;
            if (m_step(&s, &r, &y, 0, &u)) return 1;
            angle += {A[0, 1]:.17g} * speed + {B[0, 0]:.17g} * (u - 1);
            if (angle > {np.pi}) angle -= {2 * np.pi};
            speed = {A[1, 1]:.17g} * speed + {B[1, 0]:.17g} * (u - 1);
            if (k > 5000 && (speed - r) * (speed - r) > worst) worst = (speed - r) * (speed - r);
        }}
        show(worst);
    """
    assert run_main(tmp_path, code, body)[0] < 1e-3**2


def test_float_code_warns_of_an_angle_that_grows():
    with pytest.warns(co.ObserverWarning, match="'angle' grows without bound"):
        co.export_c(speed_servo(), name="m", dtype="float")
    co.export_c(speed_servo(), name="m", dtype="double")


@pytest.mark.parametrize("at", ["input", "output"])
@pytest.mark.parametrize("delay", [0, 0.004, 0.03])
@pytest.mark.parametrize("cancel", [False, True])
@pytest.mark.parametrize(("order", "dt"), KINDS)
def test_margins_are_those_of_the_loop_gain(order, dt, cancel, delay, at):
    controller = speed_servo(order, dt, cancel)
    true = motor(2, 7)
    analysis = co.loop_analysis(true, controller, delay=delay, at=at)
    omega = np.geomspace(0.01, np.pi / DT, 20000)
    point = np.exp(1j * omega * dt) if dt else 1j * omega
    plant = true.sample(dt) if dt else true
    L = -plant(point) * controller(point)[0, 1] * np.exp(-1j * omega * delay)
    assert analysis.stable
    assert analysis.peak_sensitivity == pytest.approx(abs(1 / (1 + L)).max(), rel=1e-3)
    crossover = L[np.flatnonzero(abs(L) > 1)[-1]]
    assert analysis.phase_margin == pytest.approx(np.degrees(np.angle(-crossover)), abs=0.05)
    (crossings,) = np.nonzero((L.imag[1:] * L.imag[:-1] < 0) & (L.real[1:] < 0))
    upper = 1 / abs(L[crossings[0]]) if len(crossings) else np.inf
    assert analysis.gain_limits == pytest.approx((0, upper), rel=2e-3)
    assert "left out as free to drift: 'angle'" in str(analysis)


def test_state_feedback_is_that_of_the_speed_alone():
    found = co.loop_analysis(motor(), speed_servo("full", 0), delay=0.01).state_feedback
    exact = co.loop_analysis(ct.tf(6, [1, 3]), 2, delay=0.01)
    for figure in FIGURES:
        assert getattr(found, figure) == pytest.approx(getattr(exact, figure))


@pytest.mark.parametrize("dt", [0, 1e-5, DT])
@pytest.mark.parametrize("order", ["full", "reduced"])
@pytest.mark.parametrize("T", [[[1, 2], [-0.7, 0.4]], [[1e4, 0], [0, 1e-3]]])
def test_coordinates_do_not_matter(T, order, dt):
    plain = ct.ss(motor().A, motor().B, np.eye(2), 0, inputs="volts", outputs=["encoder", "speed"])
    plant = ct.similarity_transform(plain, T)
    model = co.add_disturbance_model(plant)
    poles = np.array([-30.0, -35, -40])[: 3 - (order == "reduced")]
    design = co.reduced_order_observer if order == "reduced" else co.full_order_observer
    sampled = (model.sample(dt), np.exp(poles * dt)) if dt else (model, poles)
    observer = design(*sampled, sensors="encoder")
    controller = co.servo_controller(
        observer, 2 * plant.C[1], tracked="speed", cancel_disturbances=True
    )
    exact = co.loop_analysis(motor(), speed_servo(order, dt))
    for true in (plant, ct.tf(motor())):
        for at in ("input", "output"):
            found = co.loop_analysis(true, controller, at=at)
            assert found.phase_margin == pytest.approx(exact.phase_margin, rel=1e-4)
    co.loop_transfer(plant, controller)


@pytest.mark.parametrize("cancel", [False, True])
@pytest.mark.parametrize("dt", [0, DT])
def test_measured_response_gives_the_same_margins(dt, cancel):
    controller = speed_servo("full", dt, cancel)
    data = ct.frd(motor(2, 7), np.geomspace(0.01, 1500, 1500))
    exact = co.loop_analysis(motor(2, 7), controller)
    found = co.loop_analysis(data, controller)
    assert found.phase_margin == pytest.approx(exact.phase_margin, abs=0.1)


def test_sweep_finds_the_gain_margin():
    controller = speed_servo()
    sweep = co.loop_sweep(lambda p: motor(gain=p["gain"]), controller, parameters={"gain": [1, 99]})
    upper = co.loop_analysis(motor(), controller).gain_limits[1]
    assert_allclose(sweep.stable_ranges, [(1, 6 * upper)], rtol=1e-3)
    assert "free to drift: 'angle'" in str(sweep)


@pytest.mark.parametrize("kind", ["loop", "gang_of_four", "poles"])
def test_analysis_plots(kind):
    co.loop_analysis(motor(), speed_servo(), delay=0.03).plot(kind)


def test_other_loops_with_a_mode_at_rest_are_still_unstable():
    observer = observer_of(motor(), "full", 0)
    speed = speed_servo("full", 0, cancel=False)
    hidden = ct.ss([[0, 1, 0], [0, -3, 0], [0, 1, 0]], [[0], [6], [0]], [[1, 0, 0]], 0)
    for plant, *controller in [
        (motor(), observer, [0, 2]),
        (motor(), co.servo_controller(observer, [0, 2], tracked="encoder")),
        (
            motor(),
            co.servo_controller(
                observer, [0, 2], tracked=["encoder", "speed"], feedfwd_gain=[[0, 2]]
            ),
        ),
        (motor(spring=-1e-4), speed),
        (motor(spring=1), speed_servo("full", 0)),
        (motor(gain=-6), speed),
        (hidden, speed),
    ]:
        assert not co.loop_analysis(plant, *controller).stable
    assert not co.loop_analysis(motor(), speed, delay=0.6).stable


def test_tachometer_beside_the_encoder_may_be_integrated():
    plant = ct.ss(motor().A, motor().B, np.eye(2), 0, outputs=["encoder", "tacho"])
    observer = co.full_order_observer(plant, [-30, -35])
    controller = co.servo_controller(observer, [0, 2, 8], integral_action="tacho")
    response = co.loop_response(loaded(plant), controller, [0, 6], 10, {"load": 1})
    assert response.outputs["tacho"][-1] == pytest.approx(10)
    assert co.loop_analysis(plant, controller).stable
    assert co.loop_analysis(plant, controller, at="tacho").stable
    with pytest.raises(ValueError, match="Use at='input'"):
        co.loop_analysis(plant, controller, at="output")


def test_tilt_of_a_balancing_robot_wraps_about_upright_at_any_speed():
    A = np.array([[0, 1, 0, 0], [0, -1, -20, 0], [0, 0, 0, 1], [0, 0.3, 30, 0]])
    B = np.array([[0], [10], [0], [-3]])
    names = {"states": ["angle", "speed", "tilt", "rate"], "outputs": ["encoder", "level"]}
    robot = ct.ss(A, B, np.eye(4)[[0, 2]], 0, **names)
    K = np.append(0, ct.place(A[1:, 1:], B[1:], [-2, -5, -6]))
    observer = co.full_order_observer(robot, [-20, -21, -22, -23])
    controller = co.servo_controller(observer, K, tracked="speed", angles=["tilt", "level"])
    start = [0, 2000, 0, 0]
    response = co.loop_response(robot, controller, [0, 8], 2000, x0=start, initial_estimate=start)
    assert abs(response.states["tilt"][-1]) < 1e-4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"K": [1, 2]}, "feeds back the state 'angle'.*zero gain"),
        ({"K": lambda x, r: r - x[0] - x[1]}, "feeds back the state 'angle'"),
        ({"integral_action": True}, "is a state.*cancel_disturbances=True"),
        ({"integral_action": "speed"}, "is a state.*cancel_disturbances=True"),
    ],
)
def test_refusals_give_a_way_that_works(options, words):
    with pytest.raises(ValueError, match=words):
        speed_servo(**options)


def test_operating_point_that_turns_is_warned_of():
    with pytest.warns(co.ObserverWarning, match="'angle' seems to keep moving"):
        speed_servo(operating_point=([0, 10], [5]))


def test_load_that_needs_a_drift_is_refused_if_the_gain_stops_the_drift():
    A = [[0, 1, 0], [0, -3, 1], [0, 0, 0]]
    plant = ct.ss(A, [[0], [6], [0]], np.eye(2, 3), [[0], [1]], states=["angle", "speed", "d_load"])
    observer = co.full_order_observer(plant, [-20, -25, -30])
    options = {"tracked": 1, "feedfwd_gain": [[1]], "cancel_disturbances": True}
    with pytest.raises(ValueError, match="cannot be cancelled"):
        co.servo_controller(observer, [1, 2], **options)
    response = co.loop_response(
        plant, co.servo_controller(observer, [0, 2], **options), [0, 3], 0, x0=[0, 0, 1]
    )
    assert response.outputs[1, -1] == pytest.approx(0, abs=1e-9)


def test_nonlinear_observer_holds_the_speed_against_drag():
    def update(t, x, u, params):
        return [x[1], 6 * u[0] - 3 * x[1] - 0.05 * x[1] * abs(x[1]) + x[2], 0 * x[2]]

    names = {"states": ["angle", "speed", "d_load"], "inputs": "volts", "outputs": "encoder"}
    plant = ct.nlsys(update, lambda t, x, u, params: x[:1], **names)
    observer = co.extended_kalman_observer(
        plant, [0, 1, 100], 1e-4, G=np.eye(3), dt=DT, angles=ANGLES
    )
    controller = co.servo_controller(
        observer,
        lambda x, r: (3 * r + 0.05 * r**2) / 6 + 2 * (r - x[1]),
        tracked="speed",
        cancel_disturbances=True,
    )
    response = co.loop_response(plant, controller, [0, 4], 10, x0=[0, 0, -4])
    assert response.states["speed"][-1] == pytest.approx(10, abs=1e-3)


def test_flexible_drive_with_two_encoders():
    A = np.array([[0, 1, 0, 0], [-40, -1, 40, 0], [0, 0, 0, 1], [20, 0, -20, -0.5]])
    drive = ct.ss(A, [[0], [5], [0], [0]], np.eye(4)[[0, 2]], 0, states=["a", "da", "b", "db"])
    K = np.array([[3, 2, -3, 1]])  # it feeds back the twist, and neither angle by itself
    observer = co.full_order_observer(drive, [-20, -21, -22, -23])
    controller = co.servo_controller(observer, K, tracked="db")
    response = co.loop_response(drive, controller, [0, 20], 10)
    assert response.states["db"][-1] == pytest.approx(10)
    twist = ct.ss([[0, 1, -1], [-40, -1, 0], [20, 0, -0.5]], [[0], [5], [0]], [[3, 2, 1]], 0)
    found = co.loop_analysis(drive, controller)
    assert found.stable
    assert found.state_feedback.phase_margin == pytest.approx(ct.margin(twist)[1])
