"""Exported code builds and links for an AVR and a Cortex-M4F, as C and as C++."""

import os
import re
import shutil
import subprocess

import control as ct
import numpy as np
import pytest
from logs import TRACK, VEHICLE, vehicle
from nonlinear_cases import arm_controller, pendulum
from scipy import special

import control_observers as co

STRICT = ["-Os", "-Wall", "-Wextra", "-Werror", "-pedantic"]
CORTEX = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
TARGETS = {"avr-gcc": ["-mmcu=atmega2560"], "arm-none-eabi-gcc": [*CORTEX, "--specs=nosys.specs"]}
LANGUAGES = {"c": "-std=c99", "c++": "-std=c++11"}

pytestmark = [
    pytest.mark.skipif(
        not (all(map(shutil.which, TARGETS)) or os.environ.get("CI")),
        reason="the cross compilers are not installed",
    ),
    pytest.mark.filterwarnings("ignore:The readings that fix this diffuse start"),
]


def every_function(t, x, u, params):
    functions = [np.log1p, np.expm1, np.log2, np.log10, np.arcsinh, np.arccosh, np.cbrt, np.rint]
    functions += [np.arctanh, special.erf, np.sign, np.trunc, np.tanh, np.arcsin, np.ceil]
    table = np.interp(x, [0, 1, 3], [0, 2, 1])
    return sum(each(x) for each in functions) + table + x % 3 + x**1.5 + np.hypot(x, u)


def nonlinear_filter(method):
    return co.kalman_stepper(vehicle(), method=method, gate=4, P0="diffuse", **VEHICLE)


def linear_servo():
    observer = co.kalman_observer(
        ct.ss(-1, [[1, 1]], 1, 0.1 * np.ones((1, 2))), 1, 1, dt=0.1, form="current"
    )
    options = {"integral_action": True, "limits": (-1, 1), "rate_limits": (-5, 5)}
    return co.servo_controller(observer, [[1, 0.1], [1, 0.1]], **options)


SYSTEMS = {
    "linear": lambda: co.kalman_stepper(TRACK, QN=1, RN=1, P0=1),
    "continuous": lambda: co.kalman_stepper(ct.ss(-1, 1, 1, 0), QN=1, RN=1, P0=1),
    "extended": lambda: nonlinear_filter("extended"),
    "unscented": lambda: nonlinear_filter("unscented"),
    "every function": lambda: co.kalman_stepper(
        ct.nlsys(every_function, states=1, inputs=1, outputs=1, dt=1), QN=1, RN=1, P0=1
    ),
    "arm": lambda: arm_controller(rate_limits=(-90, 90), angles=["angle", "encoder"], tracked=0),
}


def build(compiler, folder, *arguments):
    command = [compiler, *STRICT, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def write(system, dtype, folder):
    co.export_c(system, name="unit", dtype=dtype).write(folder)
    (folder / "main.c").write_text(
        '#include "unit.h"\nstatic unit_state s;\nint main(void) { unit_init(&s, 0); return 0; }\n'
    )


@pytest.mark.parametrize("dtype", ["float", "double"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_builds_and_links(name, dtype, tmp_path):
    write(SYSTEMS[name](), dtype, tmp_path)
    for compiler, target in TARGETS.items():
        for language, standard in LANGUAGES.items():
            files = ["-x", language, "main.c", "unit.c"]
            build(compiler, tmp_path, *target, standard, *files, "-lm", "-o", "main.elf")


@pytest.mark.parametrize("dtype", ["float", "double"])
@pytest.mark.parametrize("part", ["controller", "observer"])
def test_linear_code_links_on_an_arduino_uno_and_needs_no_library(part, dtype, tmp_path):
    write(linear_servo() if part == "controller" else linear_servo().observer, dtype, tmp_path)
    for language, standard in LANGUAGES.items():
        files = [standard, "-x", language, "main.c", "unit.c", "-o", "main.elf"]
        build("avr-gcc", tmp_path, "-mmcu=atmega328p", *files)
        build("cc", tmp_path, *files)


def test_small_filter_fits_an_arduino_uno(tmp_path):
    write(SYSTEMS["linear"](), "float", tmp_path)
    build("avr-gcc", tmp_path, "-mmcu=atmega328p", "-std=c99", "main.c", "unit.c", "-o", "main.elf")
    sizes = subprocess.check_output(["avr-size", tmp_path / "main.elf"], text=True)
    text, data, bss = map(int, sizes.splitlines()[1].split()[:3])
    assert text + data < 32_000 and data + bss < 1000


@pytest.mark.parametrize(("is_linear", "most"), [(True, 6000), (False, 12_000)])
def test_two_state_filter_leaves_most_of_an_uno_free(is_linear, most, tmp_path):
    gyro = ct.ss([[1, -0.01], [0, 1]], [[0.01], [0]], [[1, 0]], 0, 0.01)
    write(co.kalman_stepper(gyro if is_linear else pendulum(), 1, 1, P0=1), "float", tmp_path)
    calls = f"unit_correct(&s, v, v, 0); unit_predict(&s, v{'' if is_linear else ', v[1]'});"
    (tmp_path / "main.c").write_text(
        '#include "unit.c"\nunit_state s;\nfloat v[2];\n'
        f"int main(void) {{ unit_init(&s, 0); for (;;) {{ {calls} }} }}\n"
    )
    flags = ["-mmcu=atmega328p", "-std=c99", "-ffunction-sections", "-Wl,--gc-sections"]
    build("avr-gcc", tmp_path, *flags, "main.c", "-lm", "-o", "main.elf")
    sizes = subprocess.check_output(["avr-size", tmp_path / "main.elf"], text=True)
    assert sum(map(int, sizes.splitlines()[1].split()[:2])) <= most


#: Each plant, and its servo's most flash on a Cortex-M4F and on an AVR: about three times and
#: twice that of a hand-written one.
SMALL_SERVOS = {
    "motor": (ct.ss([[0, 1], [0, -3]], [[0], [6]], [[1, 0]], 0), 900, 3616),
    "cart and pole": (
        ct.ss(
            [[0, 0, 1, 0], [0, 0, 0, 1], [0, -1.73, -0.05, 0], [0, 17.3, 0.07, 0]],
            [[0], [0], [0.94], [-1.41]],
            np.eye(2, 4),
            0,
        ),
        1512,
        4308,
    ),
}


@pytest.mark.parametrize("name", SMALL_SERVOS)
def test_servo_takes_little_more_flash_than_one_written_by_hand(name, tmp_path):
    plant, *most = SMALL_SERVOS[name]
    observer = co.kalman_observer(plant, 1, 1e-2, dt=0.02, form="current")
    Q = np.diag([*np.ones(plant.nstates), 0.01])
    K = ct.dlqr(co.add_integrators(observer.plant, [0]), Q, 1)[0]
    write(
        co.servo_controller(observer, K, integral_action=[0], limits=(-12, 12)), "float", tmp_path
    )
    (tmp_path / "main.c").write_text(
        '#include "unit.c"\nstatic unit_state s;\nfloat a[8], b[8];\n'
        "void start(void) { unit_init(&s, 0); }\n"
        "void step(const float *y, float *u) { unit_step(&s, u + 1, y, 0, u); }\n"
        "int main(void) { start(); for (;;) step(a, b); }\n"
    )
    dropped = ["-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]
    bare = [*CORTEX, "-nostartfiles", "--specs=nano.specs", "-Wl,--entry=step,-u,start"]
    targets = {"arm-none-eabi": bare, "avr": ["-mmcu=atmega328p", "-std=c99"]}
    for (tools, flags), limit in zip(targets.items(), most):
        build(f"{tools}-gcc", tmp_path, *flags, *dropped, "main.c", "-lm", "-o", "main.elf")
        sizes = subprocess.check_output([f"{tools}-size", tmp_path / "main.elf"], text=True)
        assert sum(map(int, sizes.splitlines()[1].split()[:2])) <= limit


@pytest.mark.parametrize("dtype", ["float", "double"])
def test_filter_selftest_links(dtype, tmp_path):
    write(SYSTEMS["linear"](), dtype, tmp_path)
    for compiler, target in TARGETS.items():
        for language, standard in LANGUAGES.items():
            files = ["-DUNIT_SELFTEST", "-x", language, "main.c", "unit.c"]
            build(compiler, tmp_path, *target, standard, *files, "-lm", "-o", "main.elf")


@pytest.mark.parametrize("name", SYSTEMS)
def test_float_build_does_no_double_arithmetic_but_the_clocks(name, tmp_path):
    write(SYSTEMS[name](), "float", tmp_path)
    build("arm-none-eabi-gcc", tmp_path, *CORTEX, "-std=c99", "-S", "unit.c")
    assembly = (tmp_path / "unit.s").read_text()
    calls = re.findall(r"bl\s+(__aeabi_(?:d\w+|\w+2d))", assembly)
    assert [each for each in calls if each[-3:] not in ("f2d", "d2f")] == ["__aeabi_dadd"]
