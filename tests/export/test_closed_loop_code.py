"""What is shipped is what was analysed: the C and the stepper, each in its own closed loop."""

import re

import control as ct
import numpy as np
import pytest
from cases import assert_close, needs_compiler
from compiled import Compiled, run_main
from servos import DT, drawn_servo, short_way

import control_observers as co
from control_observers.controller.step import Step

pytestmark = needs_compiler

MOTOR = ct.ss([[0, 1], [0, -3]], [[0], [6]], [[1, 0]], 0, states=["angle", "speed"])
MOTOR.update_names(inputs="volts", outputs="encoder")
OBSERVER = co.kalman_observer(MOTOR, 1, 1e-2, dt=DT, form="current")
K = ct.dlqr(co.add_integrators(OBSERVER.plant), np.diag([1, 1, 0.01]), 1)[0][0]
ANGLES = ["angle", "encoder"]
#: Advances the motor's true state x in double, and reads its encoder.
PLANT = "x[0] += {0[0][1]:.17g} * x[1] + {1[0][0]:.17g} * u, x[1] = {0[1][1]:.17g} * x[1]"
PLANT = (PLANT + " + {1[1][0]:.17g} * u;").format(OBSERVER.plant.A, OBSERVER.plant.B)


def servo(gain=K, **options):
    usual = {"integral_action": True, "limits": (-12, 12)}
    return co.servo_controller(OBSERVER, gain, **(usual | options))


def closed_loop(drawn, step, applied):
    """Follow a ramp over several turns and two jumps, with gaps, a blow and manual mode."""
    plant, rng = drawn.plant, np.random.default_rng(0)
    x, rows = np.array([0.7, 0, 0]), []
    sent = [np.zeros(drawn.controller.noutputs)] * round(drawn.controller.delay / DT)
    for k in range(500):
        r = 2.5 * DT * k + 2.0 * (k > 150) - 2.5 * (k > 350)
        y = plant.C @ x + 1e-3 * rng.standard_normal(plant.noutputs)
        if drawn.has_angles:
            r, y[0] = short_way(r), short_way(y[0])
        y[rng.random(len(y)) < 0.1] = np.nan
        load = 0.5 * (k > 80) - 40 * (400 < k < 410)
        u, *status = step([r], y, [load] if drawn.knows_load else None)
        rows.append(np.concatenate([u, *status]))
        if 250 < k < 260:
            u = np.full(len(u), 1.25)
            applied(u)
        sent.append(u)
        x = plant.A @ x + plant.B @ [*sent.pop(0), load]
    return np.array(rows), x[0]


LINEAR_SEEDS = [seed for seed in range(36, 72) if seed % 6 < 4]
CASES = [(seed, {}) for seed in range(36)]
CASES += [(seed, {"delay": DT * (1 + seed % 7), "pid": seed % 5 == 0}) for seed in LINEAR_SEEDS]
CASES += [(seed, {"pid": seed % 2 == 0, "norm": seed % 3 > 0}) for seed in range(72, 96, 2)]


@pytest.mark.parametrize(("seed", "options"), CASES, ids=str)
def test_c_equals_the_stepper_in_closed_loop(seed, options, tmp_path):
    drawn = drawn_servo(seed, **options)
    stepper = drawn.controller.stepper()
    code = Compiled(drawn.controller, tmp_path, tunable=drawn.tunable)
    m, p = drawn.controller.noutputs, drawn.plant.noutputs
    code.call("init", None)
    if drawn.can_resume and seed % 2:
        stepper.reset(u=[0.5] * m)
        code.call("resume", None, [0.5] * m)

    def in_python(r, y, w):
        return stepper.step(r, y, w), stepper.innovation, stepper.saturated, stepper.missing

    def in_c(r, y, w):
        u = code.call("step", r, y, w, np.zeros(m))
        assert code.status == 0
        return u, code.field("innovation", p), code.field("saturated", m), code.field("missing", p)

    expected, angle = closed_loop(drawn, in_python, stepper.applied)
    found, _ = closed_loop(drawn, in_c, lambda u: code.call("applied", u))
    np.testing.assert_allclose(found, expected, atol=1e-6, err_msg=drawn.about)
    assert angle > 2 * 2 * np.pi
    assert "limits" not in drawn.about.split("}")[0] or expected[:, m + p].any()
    assert code.selftest() == 0


@pytest.mark.parametrize("seed", range(36, 72, 5))
def test_self_test_passes_in_float_and_fails_for_any_gain_that_is_off(seed, tmp_path):
    code = co.export_c(drawn_servo(seed).controller, name="unit", dtype="float")
    assert run_main(tmp_path, code, "show(unit_selftest());", ["-DUNIT_SELFTEST"]) == 0
    gains = re.finditer(r"float unit_(K|Ki|Kf|Kw|L|Lf|Gy|N)\[.*?\};", code.source, re.S)
    numbers = [
        (gain.start() + number.start(), gain.start() + number.end())
        for gain in gains
        for number in re.finditer(r"\d+\.\d+(e[-+]\d+)?f", gain.group())
        if float(number.group()[:-1]) > 1e-3
    ]
    assert numbers
    for start, end in numbers[:: 1 + len(numbers) // 6]:
        source = f"{code.source[:start]}1.02f * {code.source[start:]}"
        spoilt = co.CSource("unit", code.header, source)
        found = run_main(tmp_path, spoilt, "show(unit_selftest());", ["-DUNIT_SELFTEST", "-O0"])
        assert found > 0, code.source[start:end]


@pytest.mark.parametrize("delay", [0.3 * DT, 4.5 * DT, 1500 * DT])
def test_a_delay_is_a_ring_buffer_whose_code_does_not_grow(delay, tmp_path):
    plant = ct.ss([[-0.02, 0.02], [0, -1]], [[0], [1]], [[1, 0]], 0)
    observer = co.full_order_observer(plant, [-0.1, -2])

    def controller(delay):
        options = {"integral_action": True, "limits": (-2, 2), "dt": DT, "delay": delay}
        return co.servo_controller(observer, [1, 0.02, 0.02], **options)

    stepper, code = controller(delay).stepper(), Compiled(controller(delay), tmp_path)
    code.call("init", None)
    for k in range(3200):
        y = [np.sin(k / 300)]
        assert code.call("step", [1], y, None, np.zeros(1)) == pytest.approx(stepper.step(1, y))
    single = co.export_c(controller(delay), name="unit", dtype="float")
    assert run_main(tmp_path, single, "show(unit_selftest());", ["-DUNIT_SELFTEST"]) == 0
    longer = co.export_c(controller(delay + 10 * DT), name="unit", dtype="float")
    assert abs(longer.source.count("\n") - single.source.count("\n")) < 20


def test_self_test_of_a_controller_meets_both_limits_a_gap_and_the_wrap():
    source = co.export_c(servo(angles=ANGLES), name="unit").source

    def table(name):
        text = re.search(rf"unit_test_{name}\[.*?\n(.*?)\n\}};", source, re.S).group(1)
        rows = re.findall(r"\{(.*?)\}", text.replace("(double)NAN", "nan"), re.S)
        return np.array([row.split(",") for row in rows], float)

    u, angle, _ = table("expected").T
    assert (u.min(), u.max()) == (-12, 12)
    assert np.isnan(table("given")[:, 1]).any()
    assert abs(np.diff(angle[-8:])).max() > 6


def test_one_line_of_the_step_changes_every_route(monkeypatch, tmp_path):
    """With the control halved in the step, each route acts as if the gains were."""

    def results(gain, folder):
        linear, limited = servo(gain, limits=None), servo(gain, limits=(-0.5, 0.5))
        stepper, code = limited.stepper(), Compiled(limited, folder)
        code.call("init", None)
        t = DT * np.arange(50)
        return [
            linear.A,
            co.observer_controller(linear).C,
            co.combine_with_feedback(MOTOR, linear).A,
            co.combine_with_feedback(MOTOR, linear, coordinates="observer").A,
            co.loop_analysis(MOTOR, linear).phase_margin,
            co.loop_analysis(MOTOR, linear).state_feedback.phase_margin,
            co.loop_response(MOTOR, linear, t, 1).outputs,
            co.loop_response(MOTOR, limited, t, 1).outputs,
            [stepper.step(1, y) for y in t],
            [code.call("step", [1], [y], None, [0]) for y in t],
        ]

    expected = results(K / 2, tmp_path / "half")
    original = Step.unsaturated
    monkeypatch.setattr(Step, "unsaturated", lambda *arguments: original(*arguments) / 2)
    for found, value in zip(results(K, tmp_path / "changed"), expected, strict=True):
        assert_close(found, value)


@pytest.mark.parametrize(
    "controller",
    [
        lambda: (servo(angles=ANGLES), ()),
        lambda: (servo(angles=ANGLES), "K"),
        lambda: (servo(K[:2], integral_action=None, tracked=0, angles=ANGLES), "K"),
        lambda: (servo(lambda x, r: -K @ x, angles=ANGLES), ()),
        lambda: (servo(lambda x, r: -K[1:] @ x[1:] - 4 * np.sin(x[0] - r), angles=ANGLES), ()),
    ],
    ids=["integral", "tuned integral", "tuned unit", "linear function", "periodic function"],
)
def test_angle_in_float_is_as_accurate_after_hours_as_at_first(controller, tmp_path):
    """At 2 rad/s, the shaft turns 4,500 times in the four hours."""
    controller, tunable = controller()
    body = f"""
        double x[2] = {{0, 0}}, error = 0;
        float u = 0;
        for (long k = 1; k <= 720000; k++) {{
            const float r = (float)remainder(2 * {DT} * k, 2 * M_PI);
            const float y = (float)remainder(x[0], 2 * M_PI);
            if (unit_step(&s, &r, &y, 0, &u)) return 1;
            error = fmax(error, fabs(s.xhat[1] - x[1]));
            if (k % 1000 == 0 && k % 360000) error = 0;
            if (k == 5999 || k == 719999) show(error), show(u), show(remainder(r - y, 2 * M_PI));
            {PLANT}
        }}"""
    code = co.export_c(controller, name="unit", dtype="float", tunable=tunable)
    early, late = run_main(tmp_path, code, body).reshape(2, 3)
    assert late[0] < 1e-4
    np.testing.assert_allclose(late[1:], early[1:], atol=1e-3)


def test_coupled_angles_turn_together_in_float(tmp_path):
    """Two masses on a spring can lose a turn only together."""
    A = [[0, 1, 0, 0], [-30, -1, 30, 0], [0, 0, 0, 1], [30, 0, -30, 0]]
    plant = ct.ss(A, [[0], [1], [0], [0]], [[1, 0, 0, 0]], 0, states=list("avbw"), outputs="y")
    observer = co.kalman_observer(plant, 100, 1e-2, dt=DT, form="current")
    gain = ct.dlqr(observer.plant, np.eye(4), 1)[0]
    controller = co.servo_controller(observer, gain, tracked="y", angles=["a", "b", "y"])
    body = """
        for (long k = 0; k < 200000; k++) {
            float y = (float)remainder(k, 2 * M_PI), u;
            unit_step(&s, &y, &y, 0, &u);
            u = 50, unit_applied(&s, &u);
        }
        show(s.xhat[UNIT_X_V]), show(s.xhat[UNIT_X_W]);"""
    code = co.export_c(controller, name="unit", dtype="float")
    assert_close(run_main(tmp_path, code, body), [50, 50], 1e-5)


def test_law_that_counts_turns_keeps_them_and_warns_in_float(tmp_path):
    def winch(x, r):
        return np.where(x[0] > 100, 0.0, 1.0)

    controller = servo(winch, integral_action=None, tracked="angle", feedfwd_gain=1, angles=ANGLES)
    with pytest.warns(co.ObserverWarning, match="how many whole turns 'angle' has made"):
        code = co.export_c(controller, name="unit", dtype="float")
    body = f"""
        double x[2] = {{0, 0}};
        for (int k = 0; k < 4000; k++) {{
            float y = (float)remainder(x[0], 2 * M_PI), u;
            unit_step(&s, 0, &y, 0, &u);
            {PLANT}
        }}
        show(x[0]);"""
    assert run_main(tmp_path, code, body) == pytest.approx(100 + 2 / 3, abs=0.05)


def test_integral_gain_is_retuned_without_a_bump_and_does_not_wind_up_at_zero(tmp_path):
    body = """
        double r = 10, y = 10, u = 0, x[2] = {10, 0};
        const double Ki = s.settings.K[2];
        unit_resume(&s, x, &u);
        unit_step(&s, &r, &y, 0, &u);
        s.settings.K[2] = 3 * Ki, unit_step(&s, &r, &y, 0, &u), show(u);
        s.settings.K[2] = 0, r = 11;
        for (int k = 0; k < 1000; k++) unit_step(&s, &r, &y, 0, &u);
        show(u);
        s.settings.K[2] = Ki, unit_step(&s, &r, &y, 0, &u), show(u);
        unit_step(&s, &r, &y, 0, &u), show(u);
        s.settings.K[0] *= 2, unit_resume(&s, s.xhat, &u), unit_step(&s, &r, &y, 0, &u), show(u);"""
    found = run_main(tmp_path, co.export_c(servo(), name="unit", tunable="K"), body)
    assert_close(found, [0, 0, 0, K[2], K[2]])


def test_integrator_that_was_designed_with_no_gain_has_anti_windup_once_tuned(tmp_path):
    body = f"""
        double r = 100, y = 0, u;
        s.settings.K[2] = {K[2]:.17g};
        for (int k = 0; k < 500; k++) {{
            r = k < 300 ? 100 : -5;
            unit_step(&s, &r, &y, 0, &u), show(u);
        }}"""
    code = co.export_c(servo([*K[:2], 0]), name="unit", tunable="K")
    stepper = servo().stepper()
    expected = [stepper.step(100 if k < 300 else -5, 0)[0] for k in range(500)]
    assert_close(run_main(tmp_path, code, body), expected)


@pytest.mark.parametrize("rate_limits", [None, (-5, 5)])
def test_limits_closed_to_one_value_hold_the_input_there(rate_limits, tmp_path):
    body = """
        double r = 100, y = 0, u;
        for (int k = 0; k < 200; k++) unit_step(&s, &r, &y, 0, &u);
        s.settings.low[0] = s.settings.high[0] = 1.5;
        show(unit_step(&s, &r, &y, 0, &u)), show(u), show(s.saturated[UNIT_U_VOLTS]);"""
    code = co.export_c(servo(rate_limits=rate_limits), name="unit", tunable="limits")
    assert_close(run_main(tmp_path, code, body), [0, 1.5, 1])
    closed = servo(limits=(1.5, 1.5), rate_limits=rate_limits)
    assert closed.stepper().step(100, 0) == 1.5
    assert_close(co.loop_response(MOTOR, closed, [0, 1], 5).outputs["volts"], [1.5, 1.5])


@pytest.mark.parametrize(
    "call",
    [
        "unit_step(&s, &bad, &y, 0, &u)",
        "unit_step(&s, &y, &huge, 0, &u)",
        "unit_applied(&s, &bad)",
        "unit_resume(&s, 0, &bad)",
        "unit_resume(&s, guess, &y)",
    ],
)
def test_call_that_returns_1_changes_no_byte(call, tmp_path):
    body = f"""
        float y = 0.5f, u, bad = NAN, huge = 1e30f, guess[2] = {{0, NAN}};
        unit_step(&s, &y, &y, 0, &u), unit_step(&s, &y, 0, 0, &u);
        const unit_state before = s;
        show({call}), show(__builtin_memcmp(&before, &s, sizeof s));"""
    code = co.export_c(servo(rate_limits=(-5, 5)), name="unit", dtype="float")
    assert run_main(tmp_path, code, body).tolist() == [1, 0]


def test_diverged_state_starts_again_with_the_input_within_its_limits(tmp_path):
    """With no measurements, the estimate of an unstable plant outgrows the limited input."""
    observer = co.discrete_observer(ct.ss(2, 1, 1, 0, 1), [0.5])
    code = co.export_c(co.servo_controller(observer, 2, limits=(-1, 1)), name="unit", dtype="float")
    body = """
        float x = 5, u;
        int k = 0, status;
        unit_init(&s, &x);
        while ((status = unit_step(&s, 0, 0, 0, &u)) == 0 && k < 999) k++;
        show(status), show(u), show(unit_step(&s, 0, 0, 0, &u)), show(s.xhat[0]);"""
    assert run_main(tmp_path, code, body).tolist() == [2, -1, 0, 0]


def test_header_and_source_state_the_design():
    controller = servo(limits=(-7.25, 9.75), operating_point=([14.375, 0], 0))
    code = co.export_c(controller, name="m")
    for text in ("M_DT 0.02", "M_X_SPEED = 1", "M_Y_ENCODER = 0", "M_U_VOLTS = 0", "[-7.25]"):
        assert text in code.header
    assert "xhat at the operating point = [14.375, 0]" in code.header
    matrices = {"K": K[:2], "Ki": K[2:], "Lf": OBSERVER.filter_gain, "B": OBSERVER.plant.B}
    for name, matrix in (matrices | {"x_op": [14.375, 0], "high": [9.75]}).items():
        text = re.search(rf"double m_{name}\[.*?= (.*?\}});", code.source, re.S).group(1)
        numbers = re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", re.sub(r"/\*.*?\*/", "", text))
        assert list(map(float, numbers)) == np.ravel(matrix).tolist()
    assert "unsaturated_volts" in code.source and "xhat_speed" in code.source


@pytest.mark.parametrize(
    "options", [{"limits": (0, 3000)}, {"limits": None, "operating_point": ([1500],) * 3}]
)
def test_float_warns_of_a_rate_limit_that_is_lost_in_rounding(options):
    observer = co.discrete_observer(ct.ss(-1, 1, 1, 0), [0.5], dt=0.001)
    slow = co.servo_controller(observer, [1], rate_limits=(-100, 0.05), **options)
    with pytest.warns(co.ObserverWarning, match="rate limit allows 5e-05 in a sample"):
        co.export_c(slow, dtype="float")
    co.export_c(slow, dtype="double")
    fast = co.servo_controller(observer, [1], rate_limits=(-100, 100), **options)
    co.export_c(fast, dtype="float")


def test_rate_limits_count_from_a_refused_steps_input_once_it_is_applied(tmp_path):
    body = """
        double r = 100, lost = NAN, y = 0, u;
        for (int k = 0; k < 200; k++) unit_step(&s, &r, &y, 0, &u);
        show(u);
        s.settings.low[0] = s.settings.high[0] = 0;
        show(unit_step(&s, &lost, &y, 0, &u)), show(u), show(unit_applied(&s, &u));
        s.settings.low[0] = -12, s.settings.high[0] = 12;
        show(unit_step(&s, &lost, &y, 0, &u)), show(u);
        show(unit_step(&s, &r, &y, 0, &u)), show(u);"""
    code = co.export_c(servo(rate_limits=(-5, 5)), name="unit", tunable="limits")
    assert_close(run_main(tmp_path, code, body), [12, 1, 0, 0, 1, 0, 0, 5 * DT])
    assert "Pass it here" in code.header


def kiln(**options):
    """A servo whose operating point is far larger than its signals."""
    plant = ct.ss([[-1 / 600, 1 / 600], [0, -1 / 30]], [[0], [0.4]], [[1, 0]], 0)
    observer = co.kalman_observer(plant, 1, 0.01, dt=0.1, form="current")
    gain = ct.dlqr(co.add_integrators(observer.plant), np.diag([1, 1, 1e-6]), 1)[0]
    options |= {"limits": (0, 100), "operating_point": ([1200, 1200], [60], [1200])}
    return co.servo_controller(observer, gain, integral_action=True, **options), None


def twelve_states():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(12, 12)) / 2 - np.eye(12)
    plant = ct.ss(A, rng.normal(size=(12, 3)), rng.normal(size=(3, 12)), 0)
    observer = co.kalman_observer(plant, np.eye(3), 0.01 * np.eye(3), dt=0.01, form="current")
    gain = ct.dlqr(co.add_integrators(observer.plant), np.diag([1] * 12 + [1e-3] * 3), np.eye(3))[0]
    return co.servo_controller(observer, gain, integral_action=True, limits=(-3, 3)), None


def reduced_with_feedthrough():
    plant = ct.ss(MOTOR.A, MOTOR.B, MOTOR.C, 0.1).sample(0.02)
    return co.reduced_order_observer(plant, [0.5]), [[4, 1]]


@pytest.mark.parametrize(
    "design", [kiln, lambda: kiln(anti_windup=5.0), twelve_states, reduced_with_feedthrough]
)
def test_self_test_allows_for_rounding_inside_the_step(design, tmp_path):
    system, gain = design()
    code = co.export_c(system, K=gain, name="unit", dtype="float")
    for level in ("-O0", "-O2"):
        assert run_main(tmp_path, code, "show(unit_selftest());", ["-DUNIT_SELFTEST", level]) == 0


@pytest.mark.parametrize("labels", ["fall|rise", "tracking_rate", "u_range"])
def test_self_test_finds_an_edit_that_no_run_may_show(labels, tmp_path):
    controller = servo(rate_limits=(-1e4, 1e4), anti_windup=0.3)
    code = co.export_c(controller, name="unit", dtype="float")
    first_entry = rf"(float unit_(?:{labels})\b[^=]*=[^;]*?)(\d[\d.e+]*f)"
    source, count = re.subn(first_entry, r"\1 1.02f * \2", code.source)
    edited = co.CSource("unit", code.header, source)
    assert count and run_main(tmp_path, edited, "show(unit_selftest());", ["-DUNIT_SELFTEST"]) != 0


def test_small_servo_has_no_numbered_name_and_each_block_once():
    source = co.export_c(servo(), name="unit").source
    assert not re.search(r"\b[vm]\d+\b", source)
    assert source.count("/* Control:") == 1
    assert source.index("unit_Ki_inverse") < source.index("unit_u_range")


def test_observer_with_a_gain_explains_its_algebraic_loop_and_cites_no_controller():
    plant = ct.ss(MOTOR.A, MOTOR.B, MOTOR.C, 0.1)
    code = co.export_c(co.discrete_observer(plant, [0.5, 0.6], dt=DT, form="current"), K=[[4, 1]])
    assert "Solve the algebraic loop" in code.source
    assert "controller." not in code.source and "started;" not in code.header


def test_extended_observer_names_its_noise_and_its_tables():
    plant = ct.nlsys(lambda t, x, u, params: u - x**3, states=1, inputs=1, outputs=1)
    source = co.export_c(co.extended_kalman_observer(plant, 4, 0.25, dt=DT, P0=1), name="m").source
    for text in ("m_QN_root[1][1] = {{2.0}}", "m_RN_sigma[1] = {0.5}", "m_runge_kutta_a[49]"):
        assert text in source


def test_greek_labels_go_by_position_and_a_filter_keeps_its_released_names(tmp_path):
    plant = ct.ss(MOTOR.A, MOTOR.B, MOTOR.C, 0, states=["θ", "ω"]).sample(DT)
    header = co.export_c(co.discrete_observer(plant, [0.5, 0.6]), name="a").header
    assert "enum { A_X_0 = 0, A_X_1 = 1 };" in header
    code = co.export_c(co.kalman_stepper(plant, 1, 1, P0=1), name="a")
    found = run_main(tmp_path, code, "show(A_X_0), show(A_X_1), show(A_X), show(A_X_);")
    assert found.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(("norm", "reference"), [(2, "NAN"), (2, "900"), (0, "900")])
def test_a_tuned_norm_holds_after_a_refused_step_too(norm, reference, tmp_path):
    plant = ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0, inputs=["vd", "vq"])
    observer = co.discrete_observer(plant, [0.5, 0.6], dt=DT)
    controller = co.servo_controller(observer, np.eye(2), limits={("vd", "vq"): 12})
    code = co.export_c(controller, name="unit", tunable="limits")
    body = f"""double r[2] = {{900, 1200}}, y[2] = {{0, 0}}, u[2];
        unit_step(&s, r, y, 0, u);
        s.settings.norm[0] = {norm}, r[0] = {reference};
        unit_step(&s, r, y, 0, u);
        show(u[0]), show(u[1]);"""
    np.testing.assert_allclose(run_main(tmp_path, code, body), [0.6 * norm, 0.8 * norm], atol=1e-3)
