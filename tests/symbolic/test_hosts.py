"""Python neither crashes nor hangs, however it is installed and whatever else it is doing."""

import multiprocessing
import os
import subprocess
import sys
import textwrap
import threading
import time
from pathlib import Path

import casadi
import control as ct
import pytest

import control_observers as co
from control_observers.numerics import integrate
from control_observers.symbolic.libraries import LOCK

HEAD = """
import numpy as np, control as ct, control_observers as co
def run(update, count):
    plant = ct.nlsys(update, states=1, inputs=1, outputs=1, dt=1)
    return co.kalman_response(plant, range(count), np.zeros(count), 0, QN=1, RN=1, P0=1)
"""


def in_a_new_process(code, folder, *paths):
    (folder / "script.py").write_text(HEAD + textwrap.dedent(code))
    path = os.pathsep.join(map(str, [Path(co.__file__).parents[1], *paths]))
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": path}, "timeout": 300}
    return subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, **options)


@pytest.mark.skipif(os.name != "posix", reason="it makes a symbolic link")
@pytest.mark.parametrize("name", ["dist-packages", "vendored"])
def test_casadi_model_runs_wherever_casadi_is_installed(name, tmp_path):
    (tmp_path / name).symlink_to(Path(casadi.__file__).parents[1])
    code = """
        import casadi as ca
        s = ca.SX.sym("s")
        F = ca.Function("F", [s], [0.9 * ca.sin(s)])
        run(lambda t, x, u, params: [float(F(x[0])) + u[0]], 9)
    """
    assert in_a_new_process(code, tmp_path, tmp_path / name).returncode == 0


@pytest.mark.skipif(sys.platform != "linux", reason="it uses prctl")
def test_long_run_falls_back_where_memory_may_not_become_executable(tmp_path):
    code = """
        import ctypes
        if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE
            raise SystemExit(77)
        run(lambda t, x, u, params: 0.9 * np.sin(x) + u, 2000)
    """
    status = in_a_new_process(code, tmp_path).returncode
    if status == 77:
        pytest.skip("the kernel has no PR_SET_MDWE")
    assert status == 0


def test_users_module_may_have_the_name_of_a_standard_one(tmp_path):
    model = "import math\ndef update(t, x, u, params):\n    return 0.9 * math.sin(x[0]) + u[0]\n"
    (tmp_path / "wave.py").write_text(model)
    code = "import wave\nprint(run(wave.update, 200).path)"
    assert in_a_new_process(code, tmp_path).stdout.startswith("traced")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("lock", [LOCK, integrate._LSODA], ids=["casadi", "lsoda"])
def test_fork_while_another_thread_holds_a_lock(lock):
    is_held = threading.Event()

    def hold():
        with lock:
            is_held.set()
            time.sleep(0.3)

    def filter_a_stiff_plant():
        plant = ct.nlsys(lambda t, x, u, params: u - 1e5 * x, states=1, inputs=1, outputs=1)
        co.kalman_response(plant, [0, 1], [1, 0], 0, QN=1, RN=1, P0=1)

    thread = threading.Thread(target=hold)
    thread.start()
    is_held.wait()
    child = multiprocessing.get_context("fork").Process(target=filter_a_stiff_plant)
    child.start()
    child.join(60)
    status = child.exitcode
    child.kill()
    thread.join()
    assert status == 0


@pytest.mark.skipif(os.name != "posix", reason="it uses a timer signal")
def test_ctrl_c_stops_a_bounded_smoother(tmp_path):
    code = """
        import signal, casadi
        make = casadi.nlpsol
        def interrupted_soon(*arguments):
            solver = make(*arguments)
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
            return solver
        casadi.nlpsol = interrupted_soon
        signal.signal(signal.SIGVTALRM, signal.default_int_handler)
        plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
        t = 0.05 * np.arange(1000)
        options = {"method": "moving-horizon", "smooth": True, "bounds": (-0.9, 0.9)}
        try:
            co.kalman_response(plant, t, np.sin(t), 0, QN=1, RN=0.0025, P0=1, **options)
        except KeyboardInterrupt:
            print("stopped")
    """
    assert "stopped" in in_a_new_process(code, tmp_path).stdout
