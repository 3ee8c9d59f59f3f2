"""The instructions, flash and stack of exported servos and filters in float, beside plain C.

It needs arm-none-eabi-gcc and avr-gcc, with their C libraries.
"""

import shutil
import warnings
from pathlib import Path

import casadi
import control as ct
import numpy as np
from chips import avr_flash, cortex_cost
from firmware_models import NAVIGATION

import control_observers as co

HERE = Path(__file__).parent
SAMPLES = 12

SERVO_PLANTS = {
    "motor": ct.ss([[0, 1], [0, -3]], [[0], [6]], [[1, 0]], 0),
    "cart and pole": ct.ss(
        [[0, 0, 1, 0], [0, 0, 0, 1], [0, -1.73, -0.05, 0], [0, 17.3, 0.07, 0]],
        [[0], [0], [0.94], [-1.41]],
        np.eye(2, 4),
        0,
    ),
}
SERVO_CALLS = """
static float volts;
const float *result = &volts;
void step(const float *y, const float *r) { unit_step(&state, r, y, 0, &volts); }
"""
FILTER_CALLS = """
const float *result = state.x;
void step(const float *y, const float *u)
{
    unit_correct(&state, y, u, 0);
    unit_predict(&state, u%s);
}
"""


def exported(design, calls):
    """Return a design's C code as one program for `chips`."""
    with warnings.catch_warnings():
        # Float is coarse for ranges to satellites, which the last column shows.
        warnings.filterwarnings("ignore", "In float")
        code = co.export_c(design, name="unit", dtype="float")
    start = "static unit_state state;\nvoid set_up(void) { unit_init(&state, 0); }\n"
    return code.source.replace('#include "unit.h"', code.header) + start + calls


def plain(file, sizes, matrices):
    """Return a hand-written program, after the sizes and the matrices that it reads."""
    lines = [f"enum {{ {name} = {size} }};" for name, size in sizes.items()]
    for name, matrix in matrices.items():
        rows = str(matrix.tolist()).replace("[", "{").replace("]", "}")
        lines.append(f"static const float {name}[][{matrix.shape[1]}] = {rows};")
    return "\n".join([*lines, (HERE / file).read_text()])


def report(label, cost, miss, avr=None):
    """Print one row. ``miss`` is how far the program's result is from Python's."""
    figures = [cost.instructions, cost.flash, cost.stack]
    columns = "".join(f"{figure:14,}" for figure in figures) + (f"{avr:14,}" if avr else " " * 14)
    print(f"{label:36}{columns}{miss:10.0e}", flush=True)


def servo(label, plant):
    """A current Kalman observer, LQR with integral action, and limits. Its miss is in volts."""
    observer = co.kalman_observer(plant, 1, 1e-2, dt=0.02, form="current")
    model = observer.plant
    Q = np.diag([*np.ones(plant.nstates), 0.01])
    K = ct.dlqr(co.add_integrators(model, [0]), Q, 1)[0]
    controller = co.servo_controller(observer, K, integral_action=[0], limits=(-12, 12))
    samples = [([0.01 * k, 0.002][: plant.noutputs], [0.5]) for k in range(SAMPLES)]
    stepper = controller.stepper()
    expected = [stepper.step(r, y) for y, r in samples][-1]

    sizes = {"N": plant.nstates, "P": plant.noutputs}
    matrices = {"A": model.A, "B": model.B, "C": model.C, "Lf": observer.filter_gain, "K": K}
    programs = {
        "exported": exported(controller, SERVO_CALLS),
        "by hand": plain("plain_servo.c", sizes, matrices),
    }
    for kind, source in programs.items():
        cost = cortex_cost(source, samples, 1, "-Os")
        report(f"{label} servo, {kind}", cost, abs(cost.result - expected).max(), avr_flash(source))


def schedule(label, has_points):
    """A servo scheduled on its sensor, beside the same at one value. The miss is in volts."""

    def design(level):
        a = 0.2 / np.sqrt(level)
        model = ct.ss([[-a, 0], [a, -a]], [[1], [0]], [[0, 1]], 0)
        K = ct.lqr(co.add_integrators(model), np.eye(3), 1)[0]
        point = ([level, level], 0.4 * np.sqrt(level)) if has_points else None
        options = {"integral_action": True, "limits": (-4, 4), "operating_point": point}
        return co.servo_controller(co.kalman_observer(model, 1, 1e-2), K, dt=0.1, **options)

    scheduled = co.gain_schedule(design, np.geomspace(1, 16, 5), gainsched_indices="y[0]")
    samples = [([3 + 0.01 * k], [3.2]) for k in range(SAMPLES)]
    for kind, controller in {"fixed": design(3), "scheduled": scheduled}.items():
        stepper = controller.stepper()
        expected = [stepper.step(r, y) for y, r in samples][-1]
        source = exported(controller, SERVO_CALLS)
        cost = cortex_cost(source, samples, 1, "-Os")
        report(f"{label}, {kind}", cost, abs(cost.result - expected).max(), avr_flash(source))


def miss_of(cost, live):
    """Return the largest distance from the live filter's estimate, in standard deviations."""
    return (abs(cost.result - live.estimate) / np.sqrt(live.covariance.diagonal())).max()


def small_filter(label, live, dt_argument):
    source = exported(live, FILTER_CALLS % dt_argument)
    samples = [([0.01 * k], [0.5]) for k in range(SAMPLES)]
    for y, u in samples:
        live.correct(y, u)
        live.predict(u)
    cost = cortex_cost(source, samples, 2, "-Os")
    report(f"{label}, exported", cost, miss_of(cost, live), avr_flash(source))


def textbook_filter(model):
    """Return the dense extended filter, with the model and its Jacobians printed by CasADi."""
    x = casadi.SX.sym("x", len(model.x0))
    u = casadi.SX.sym("u", len(model.u))
    printer = casadi.CodeGenerator("model", {"casadi_real": "float", "casadi_int": "int"})
    for name, function in {"update": model.update, "output": model.output}.items():
        value = casadi.vertcat(*function(x.elements(), u.elements(), casadi))
        # CasADi stores a matrix by columns, and C by rows.
        results = [casadi.densify(value), casadi.densify(casadi.jacobian(value, x).T)]
        printer.add(casadi.Function(name, [x, u], results, {"cse": True}))
    in_float = "".join(f"#define {name}(a) {name}f(a)\n" for name in ("sin", "cos", "sqrt"))
    n = len(model.x0)
    matrices = {"x0": np.array([model.x0]), "P0": model.P0 * np.eye(n)}
    matrices |= {"Q": model.QN, "R": model.RN}
    loops = plain("plain_extended.c", {"N": n, "M": len(model.RN)}, matrices)
    return f"#include <math.h>\n{in_float}{printer.dump()}{loops}"


def navigation_filter(label, model):
    live = model.live_filter()
    source = exported(live, FILTER_CALLS % "")
    samples = model.samples(SAMPLES)
    for y, u in samples:
        live.correct(y, u)
        live.predict(u)
    builds = {
        "exported": (source, []),
        "small": (source, ["-DUNIT_SMALL"]),
        "textbook": (textbook_filter(model), ["-fsingle-precision-constant"]),
    }
    for kind, (program, flags) in builds.items():
        cost = cortex_cost(program, samples, len(model.x0), "-O2", *flags)
        report(f"{label}, {kind}", cost, miss_of(cost, live))


def main():
    if not all(map(shutil.which, ["arm-none-eabi-gcc", "avr-gcc"])):
        print("The firmware benchmarks need arm-none-eabi-gcc and avr-gcc.")
        return
    headings = ["instructions", "M4F flash", "M4F stack", "AVR flash"]
    print(" " * 36 + "".join(f"{heading:>14}" for heading in headings) + f"{'miss':>10}")
    for label, plant in SERVO_PLANTS.items():
        servo(label, plant)
    schedule("tanks", has_points=False)
    schedule("tanks with offsets", has_points=True)

    gyro = ct.ss([[0, -1], [0, 0]], [[1], [0]], [[1, 0]], 0).sample(0.01)
    small_filter(
        "gyro and bias", co.kalman_stepper(gyro, [1e-5, 1e-7], 0.03, G=np.eye(2), P0=1), ""
    )
    pendulum = ct.nlsys(
        lambda t, x, u, params: [x[1], u[0] - 9.81 * np.sin(x[0]) - 0.2 * x[1]],
        lambda t, x, u, params: x[0],
        states=2,
        inputs=1,
        outputs=1,
    )
    small_filter("pendulum", co.kalman_stepper(pendulum, 0.01, 1e-4, P0=1, dt=0.01), ", UNIT_DT")
    for label, model in NAVIGATION.items():
        navigation_filter(label, model)
