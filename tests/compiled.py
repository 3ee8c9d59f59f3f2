"""Exported C, compiled strictly and called from Python."""

import ctypes
import subprocess

import numpy as np

import control_observers as co

FLAGS = "-std=c99 -Wall -Wextra -Werror -pedantic -Wconversion -Wdouble-promotion -Wshadow -O2"
STATUS_FIELDS = ("innovation", "saturated", "missing")


def run_main(folder, code, body, flags=()):
    """Build some exported code into a program that has started the state ``s``, and run it.

    Return the numbers that the ``body`` passes to ``show``.
    """
    _, source = code.write(folder)
    (folder / "main.c").write_text(
        f'#include <math.h>\n#include <stdio.h>\n#include "{code.name}.h"\n'
        '#define show(x) printf("%.17g ", (double)(x))\n'
        f"int main(void) {{ static {code.name}_state s; {code.name}_init(&s, 0);\n{body}\n}}\n"
    )
    subprocess.run(["cc", *FLAGS.split(), *flags, "-c", source], cwd=folder, check=True)
    subprocess.run(["cc", "main.c", f"{code.name}.o", "-lm", "-o", "main"], cwd=folder, check=True)
    done = subprocess.run([folder / "main"], capture_output=True, text=True, check=True)
    return np.array(done.stdout.split(), float)


class Compiled:
    """The C functions, behind the interface of a stepper."""

    def __init__(self, observer, folder, K=None, dtype="double", tunable=()):
        code = co.export_c(observer, K=K, name="unit", dtype=dtype, tunable=tunable)
        _, source = code.write(folder / "new")
        fields = [name for name in STATUS_FIELDS if f" {name}[" in code.header]
        (folder / "new" / "fields.c").write_text(
            '#include "unit.h"\n'
            + "".join(
                f"double get_{name}(unit_state *s, int i) {{ return (double)s->{name}[i]; }}\n"
                for name in fields
            )
        )
        library = folder / "unit.so"
        files = [source, folder / "new" / "fields.c", "-DUNIT_SELFTEST"]
        subprocess.run(
            ["cc", *FLAGS.split(), "-shared", "-fPIC", *files, "-o", library, "-lm"], check=True
        )
        self.library, self.state = ctypes.CDLL(str(library)), (ctypes.c_double * 4096)()
        self.dtype = np.float32 if dtype == "float" else float

    def field(self, name, size):
        """Return one of the `STATUS_FIELDS` of the state."""
        getter = getattr(self.library, f"get_{name}")
        getter.restype = ctypes.c_double
        return np.array([getter(self.state, i) for i in range(size)])

    def selftest(self):
        return self.library.unit_selftest()

    def call(self, function, *vectors):
        """Return the last vector, which the function may have written."""
        numbers = [each for each in vectors if isinstance(each, ctypes.c_double | ctypes.c_float)]
        vectors = vectors[: len(vectors) - len(numbers)]
        arrays = [None if v is None else np.array(v, self.dtype) for v in vectors]
        pointers = [None if a is None else ctypes.c_void_p(a.ctypes.data) for a in arrays]
        self.status = getattr(self.library, f"unit_{function}")(self.state, *pointers, *numbers)
        return arrays[-1]
