"""Trace a function of one vector, and run its trace by each route."""

import ctypes
import subprocess

import numpy as np
import pytest
from cases import needs_compiler
from compiled import FLAGS

from control_observers.export.c_text import Constants
from control_observers.symbolic.program import Form, Program
from control_observers.symbolic.routes.c_code import Printer
from control_observers.symbolic.routine import Routine
from control_observers.symbolic.statements import remove_dead_code
from control_observers.symbolic.tracing import Tracer

ROUTES = ["numpy", "evaluated", "compiled", pytest.param("c", marks=needs_compiler)]


def directly(function, rows):
    with np.errstate(all="ignore"):
        return np.array([np.ravel(np.array(function(row.copy()), float)) for row in rows])


def by_route(route, function, rows, folder, flags=()):
    """Return the trace's values for each of some rows."""
    rows = np.ascontiguousarray(rows, float)
    n, size = rows.shape[1], directly(function, rows[:1]).shape[1]
    graph = Tracer().trace(lambda t, x: function(x), "the function", size, rows[0]).graph
    points, found = np.column_stack([np.zeros(len(rows)), rows]), np.empty((len(rows), size))
    if route == "numpy":
        return graph.at_rows(points)
    if route == "c":
        library = _compiled(graph, n + 1, size, folder, flags)
        for point, row in zip(points, found):
            library.run(point.ctypes, row.ctypes)
        return found
    if route == "compiled":
        pytest.importorskip("llvmlite")

    def step(program, arrays):
        arrays.found[:] = graph(arrays.given.unrolled())

    form = Form.NATIVE if route == "compiled" else Form.EVALUATED
    routine = Routine(step, {}, {"given": (n + 1,), "found": (size,)}, form)
    assert routine.bind(given=points, found=found)(len(rows)) == len(rows)
    return found


def _compiled(graph, n, size, folder, flags):
    program, constants = Program(Form.NATIVE), Constants("run", "double")
    program.argument("found", (size,))[:] = graph(program.argument("given", (n,)).unrolled())
    remove_dead_code(program.body)
    printer = Printer("run", "double", constants.number, constants.table)
    body = printer.body(program)
    (folder / "run.c").write_text(
        f"#include <math.h>\n{constants.used_in(body)}{printer.helpers()}\n"
        f"void run(const double *given, double *found)\n{{\n{body}}}\n"
    )
    command = ["cc", *FLAGS.split(), *flags, "-shared", "-fPIC", "run.c", "-o", "run.so", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "run.so"))
