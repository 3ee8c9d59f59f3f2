"""An exported filter's status, names and rare calls, against the live filter."""

import ctypes
import pickle
import re
import subprocess

import control as ct
import numpy as np
import pytest
from cases import arbitrary_readings, assert_close, needs_compiler, random_plant
from compiled import FLAGS, Compiled, run_main
from logs import TRACK, VEHICLE, vehicle
from nonlinear_cases import pendulum, wrapped

import control_observers as co

pytestmark = [needs_compiler, arbitrary_readings]
START = {"P0": 0.1, "initial_estimate": [3, 4, 0.5]}
GAPS = np.array([[1, 2], [np.nan, 2], [np.nan, np.nan], [np.nan, 3], [2, np.nan]])


def in_c(values):
    return ", ".join(map(repr, np.ravel(values).tolist())).replace("nan", "NAN")


def test_status_fields_are_those_of_the_live_filter(tmp_path):
    live = co.kalman_stepper(TRACK, QN=1, RN=1, P0=1)
    body = f"""
        double y[] = {{{in_c(GAPS)}}};
        for (int k = 0; k < 5; k++) {{
            kf_correct(&s, y + 2 * k, 0, 0);
            for (int i = 0; i < 2; i++) show(s.missing[i]), show(s.innovation[i]);
        }}
        s.missing[1] = 2147483647;
        kf_correct(&s, 0, 0, 0);
        show(s.missing[1]), show(KF_DT);"""
    *found, longest, dt = run_main(tmp_path, co.export_c(live, name="kf"), body)
    expected = []
    for y in GAPS:
        live.correct(y)
        expected.append(np.column_stack([live.missing, live.innovation]))
    assert np.array(expected)[:, :, 0].tolist() == [[0, 0], [1, 0], [2, 1], [3, 0], [0, 1]]
    np.testing.assert_allclose(found, np.ravel(expected))
    assert (longest, dt) == (2**31 - 1, 0.1)


def test_missing_outlasts_the_recent_innovations_a_pickle_and_late_readings():
    live = co.kalman_stepper(TRACK, QN=1, RN=1, P0=1, max_delay=1)
    for _ in range(1234):
        live.correct([0, np.nan])
        live.predict(0)
    live = pickle.loads(pickle.dumps(live))
    assert live.missing.tolist() == [0, 1234]
    live.correct([np.nan, np.nan], time=live.time - 0.5)
    assert live.missing.tolist() == [1, 1235]
    live.reset()
    assert live.missing.tolist() == [0, 0]


def test_outlier_soon_after_a_diffuse_start_is_rejected(tmp_path):
    cart = wrapped(ct.ss([[1, 1], [0, 1]], [[0], [1]], [[1, 0]], 0, 1))
    code = Compiled(co.kalman_stepper(cart, 1e-4, 0.01, P0="diffuse", gate=4), tmp_path)
    code.call("init", None)
    for y in range(5):
        code.call("correct", [y], [0], [0, 0])
        code.call("predict", [0])
    assert_close(code.call("correct", [300], [0], [0, 0]), [5, 1])


def test_refused_calls_change_no_byte(tmp_path):
    bounds = {"north": (0, 9)}
    live = co.kalman_stepper(vehicle(0.1), gate=4, bounds=bounds, **VEHICLE, **START)
    code = Compiled(live, tmp_path)
    code.call("init", None)
    code.call("correct", [5, np.nan, 0.5], [0], np.zeros(3))
    before = bytes(code.state)
    for call in (
        ("predict", [np.inf]),
        ("correct_with", [5, 1, np.nan], [0], [1, -1, 1], None),
        ("reset", [0, -1, 0], None),
        ("reset", [np.inf, 1, 0], [1, 1, 1]),
        ("reset", [0, 1, 0], [1, -1, 1]),
    ):
        code.call(*call)
        assert code.status == 1 and bytes(code.state) == before, call


def test_reset_wraps_angles_and_links_the_diffuse_start(tmp_path):
    live = co.kalman_stepper(vehicle(0.1), **VEHICLE, **START)
    code = Compiled(live, tmp_path)
    code.call("init", None)
    code.call("reset", [1, 1, 7], [np.inf, np.inf, np.nan])
    live.reset([1, 1, 7], P0={"east": np.inf, "north": np.inf})
    assert_close(code.call("correct", [np.nan] * 3, [0], np.zeros(3)), [1, 1, 7 - 2 * np.pi])
    found = code.call("correct", [5, 0.3, 0.7], [0], np.zeros(3))
    assert_close(found, live.correct([5, 0.3, 0.7]), 1e-6)
    assert_close(found[:2], [5 * np.cos(0.3), 5 * np.sin(0.3)], 1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [("double", 1e-7), ("float", 1e-3)])
@pytest.mark.parametrize("is_linear", [True, False])
def test_two_states_keep_their_digits_beside_huge_variances(is_linear, dtype, tolerance, tmp_path):
    """After a huge start, a root that firmware wrote, and an unstable mode's long gap."""
    linear = ct.ss([[1.05, 0.1], [0.02, 0.9]], [[1], [0]], [[0.7, -0.4]], 0, 1)
    plant = linear if is_linear else wrapped(linear)
    noise = {"QN": [1e-3, 1e-5], "G": np.eye(2), "RN": 0.03}
    code = Compiled(co.kalman_stepper(plant, P0=1e14, **noise), tmp_path, dtype=dtype)
    # The root follows the clock, x and low.
    root = np.frombuffer(code.state, code.dtype, 8, ctypes.sizeof(ctypes.c_double))[4:]
    written = np.array([[0, 1], [2.0**12, 2.0**13]])
    for U, gap in [(1e7 * np.eye(2), 0), (written, 0), (np.eye(2), 400)]:
        live = co.kalman_stepper(linear, P0=U.T @ U, **noise)
        code.call("init", None)
        root[:] = U.ravel()
        for y in [np.nan] * gap + [0.3, -0.1, 0.2, 0.4]:
            found = code.call("correct", [y], [0], [0, 0])
            expected = live.correct(y)
            code.call("predict", [0])
            live.predict(0)
        assert_close(found, expected, tolerance)
        assert_close(code.call("covariance", np.zeros((2, 2))), live.covariance, tolerance)


def test_design_is_named_constants_and_signals_have_their_labels():
    source = co.export_c(co.kalman_stepper(TRACK, QN=4, RN=[1, 9], P0=1), name="kf").source
    for label, expected in {"A": TRACK.A, "B": TRACK.B, "C": TRACK.C, "r": [1, 3]}.items():
        entries = re.search(rf"kf_{label}[][\d]+ = (.*?);", re.sub(r"/\*.*?\*/", "", source), re.S)
        assert [float(v) for v in re.findall(r"[\d.]+", entries[1])] == np.ravel(expected).tolist()
    assert "innovation_gps = " in source and "P = A P A' + W'W" in source


def test_two_exports_build_in_one_file_among_the_macros_of_a_sketch(tmp_path):
    co.export_c(co.kalman_stepper(TRACK, QN=1, RN=1, P0="diffuse"), name="a").write(tmp_path)
    co.export_c(co.kalman_stepper(pendulum(), QN=1, RN=1, P0=1, gate=4), name="b").write(tmp_path)
    taken = ["LOW", "HIGH", "B1", "SP", "DIFFUSE", "TINY", "REFUSED", "own_sign", "TABLE_0"]
    macros = "".join(f"#define {name} 1\n" for name in taken)
    (tmp_path / "all.c").write_text(f'{macros}#include "a.c"\n#include "b.c"\n')
    flags = [*FLAGS.split(), "-DA_SELFTEST", "-DB_SELFTEST", "-DB_SMALL", "-O0"]
    subprocess.run(["cc", *flags, "-c", "all.c"], cwd=tmp_path, check=True)


FILTERS = {
    "linear": lambda: co.kalman_stepper(TRACK, QN=1e-7, RN=[[1, 0.3], [0.3, 2]], P0="diffuse"),
    "continuous": lambda: co.kalman_stepper(random_plant(1, feedthrough=True), QN=1, RN=1, P0=1),
    "correlated": lambda: co.kalman_stepper(random_plant(1, dt=0.1), QN=1, RN=1, H=np.eye(2)),
    "extended": lambda: co.kalman_stepper(vehicle(), gate=4, **VEHICLE, **START),
    "unscented": lambda: co.kalman_stepper(vehicle(0.1), method="unscented", **VEHICLE, **START),
}


def selftest(code, folder, source=None):
    """Return the status of the self-test, perhaps with an edited source."""
    code = code if source is None else type(code)(code.name, code.header, source)
    return run_main(folder, code, "show(kf_selftest());", ["-DKF_SELFTEST", "-O0"])[0]


@pytest.mark.parametrize("dtype", ["float", "double"])
@pytest.mark.parametrize("kind", FILTERS)
def test_selftest_passes(kind, dtype, tmp_path):
    assert selftest(co.export_c(FILTERS[kind](), name="kf", dtype=dtype), tmp_path) == 0


@pytest.mark.parametrize("label", ["A", "A_less_I", "B", "C", "W", "RN_root", "U0"])
def test_selftest_fails_if_a_constant_is_two_percent_off(label, tmp_path):
    code = co.export_c(FILTERS["linear"](), name="kf", dtype="float")
    first_entry = rf"(float kf_{label}\[[^=]*=[^;]*?[{{ ])([\d.]*[1-9][\d.e-]*f)"
    edited, count = re.subn(first_entry, r"\1 1.02f * \2", code.source, count=1)
    assert count == 1 and selftest(code, tmp_path, edited) != 0


@pytest.mark.parametrize("fault", [("sinf(", "1.02f * sinf("), ("6.2831855f", "6.2f")])
def test_selftest_fails_if_the_model_or_the_wrapping_is_wrong(fault, tmp_path):
    code = co.export_c(FILTERS["extended"](), name="kf", dtype="float")
    assert selftest(code, tmp_path, code.source.replace(*fault)) > 0
