"""``NAME_selftest``: short runs that Python recorded, and the C code that repeats them."""

from collections.abc import Callable
from string import Template
from typing import NamedTuple

import numpy as np

from ..numerics.dense import Array
from .c_text import Constants

#: A result may be off by this many times as much as rounding the run's own values moves it, since
#: every operation on the way is rounded too.
ROUNDINGS = 16
#: So many copies of a run are rounded at random.
COPIES = 3
#: In float, an integrated model or a covariance is right to about this fraction.
APPROXIMATE_TOLERANCE = 1e-4
#: In double the tolerances are float's over these factors. Slopes by differences limit the second.
EXACT_GAIN_IN_DOUBLE = 1e5
APPROXIMATE_GAIN_IN_DOUBLE = 1e2

SELFTEST = Template("""
#ifdef ${NAME}_SELFTEST
$tables
int ${name}_selftest(void)
{
$slack    ${name}_state s;
    $real found[$results];
    int run, k, i, status;
    for (run = 0; run < $runs; run++) {
        const $real *start = ${name}_test_start[run];
$begin        for (k = $samples * run; k < $samples * (run + 1); k++) {
            const $real *given = ${name}_test_given[k], *expected = ${name}_test_expected[k];
$sample            for (i = 0; i < $results; i++) {
                const $real tolerance = $times_slack${name}_test_tolerance[run][i];
                $real miss = found[i] - expected[i];
                if (miss < 0) miss = -miss;
$wrap                if (status || !(miss <= tolerance)) return k + 1;
            }
        }
    }
    return 0;
}
#endif
""")
SLACK = Template("""\
    const double slack = DBL_MANT_DIG < 53 ? $gain : 1; /* on an AVR, a double is a float */
""")
WRAP = Template("""\
                /* An angle at pi may be given as -pi. */
                if (${name}_test_is_angle[i] && miss > $turn - tolerance) miss -= $turn;
""")
NO_SELFTEST = Template("""
#ifdef ${NAME}_SELFTEST
#error "There is no self-test: the design's functions are not defined near its start. Give one."
#endif
""")


class Run(NamedTuple):
    """One run from a start, with a row of ``given`` and of ``expected`` for each sample."""

    start: Array
    given: Array
    expected: Array
    tolerance: Array  #: of each result, in float


class Runs(NamedTuple):
    """Runs of one length, and what is known of their results."""

    runs: list[Run]
    is_angle: Array
    #: Whether C differs from Python by rounding alone, with no integrator and no Jacobians.
    is_exact: bool


def recorded_run(
    replay: Callable[[Array, Array], Array], start: Array, given: Array, like: Runs, real: str
) -> Run:
    """Return the results of ``replay(start, given)``, and how far float may be from them."""
    kind = np.float32 if real == "float" else float
    start = start.astype(kind).astype(float)
    given = given.astype(kind).astype(float)
    expected = replay(start, given)

    random = np.random.default_rng(0)
    rounding = float(np.finfo(np.float32).eps)

    def rounded(values: Array) -> Array:
        return values * (1 + rounding * random.choice([-1, 1], values.shape))

    moved = rounding * abs(expected).max(axis=0)
    for _ in range(COPIES):
        change = abs(replay(rounded(start), rounded(given)) - expected)
        change = np.where(like.is_angle, np.minimum(change, abs(change - 2 * np.pi)), change)
        moved = np.maximum(moved, change.max(axis=0))
    tolerance = ROUNDINGS * moved
    if not like.is_exact:
        spread = np.ptp(np.where(like.is_angle, np.unwrap(expected, axis=0), expected), axis=0)
        tolerance = tolerance + APPROXIMATE_TOLERANCE * spread
    return Run(start, given, expected, tolerance)


def selftest_code(name: str, real: str, runs: Runs, begin: str, sample: str) -> str:
    """Return the C code, with the statements that ``begin`` a run and that take a ``sample``.

    They have ``s``, ``start``, ``given`` and ``expected``, and must set ``found`` and ``status``.
    """
    fields = {"name": name, "NAME": name.upper(), "real": real}
    if not runs.runs:
        return NO_SELFTEST.substitute(fields)
    gain = EXACT_GAIN_IN_DOUBLE if runs.is_exact else APPROXIMATE_GAIN_IN_DOUBLE
    starts, given, expected, tolerances = (np.vstack(part) for part in zip(*runs.runs))
    constants = Constants(name, real)
    names = [
        constants.array("test_start", starts, "how each run starts"),
        constants.array("test_given", given, "what each sample is given"),
        constants.array("test_expected", expected, "what Python found"),
        constants.array("test_tolerance", tolerances / (1 if real == "float" else gain)),
    ]
    wrap = ""
    if runs.is_angle.any():
        names.append(constants.integers("test_is_angle", runs.is_angle))
        wrap = WRAP.substitute(fields, turn=constants.number(2 * np.pi))
    return SELFTEST.substitute(
        fields,
        tables=constants.used_in(" ".join(names)),
        slack="" if real == "float" else SLACK.substitute(gain=constants.number(gain)),
        times_slack="" if real == "float" else "slack * ",
        runs=len(starts),
        samples=len(given) // len(starts),
        results=expected.shape[1],
        begin=begin,
        sample=sample,
        wrap=wrap,
    )
