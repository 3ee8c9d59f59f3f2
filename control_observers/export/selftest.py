"""``NAME_selftest``: short runs that Python recorded, and a checksum of the constants."""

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
#: The checksum counts each number's mantissa in so many parts, so 2 % moves it by 40 or more.
MANTISSA_PARTS = 4096
#: Where a double is a float, rounding may move a few numbers by one part.
CHECKSUM_SLACK = 8
#: It leaves out sizes beyond 2 to this power, either way, which there could be zero or infinite.
CHECKSUM_OCTAVES = 120

#: Returns some values, each as if it were rounded to float; or just as they are.
Rounding = Callable[[Array], Array]

SELFTEST = Template("""
#ifdef ${NAME}_SELFTEST
#include <string.h>

$tables
/* Tell whether the signed logarithms of some numbers, in parts of an octave, have a given sum. */
static int ${name}_has_checksum(const void *numbers, size_t size, long checksum)
{
    size_t at;
    for (at = 0; at < size; at += sizeof($real)) {
        $real value, mantissa;
        long logarithm = 0;
        memcpy(&value, (const char *)numbers + at, sizeof value);
        mantissa = value < 0 ? -value : value;
        if (!(mantissa >= $least && mantissa <= $greatest)) continue;
        for (; mantissa >= 1; mantissa /= 2) logarithm += $octave;
        for (; 2 * mantissa < 1; mantissa *= 2) logarithm -= $octave;
        logarithm += (long)(mantissa * $parts);
        checksum -= value < 0 ? -logarithm : logarithm;
    }
    return checksum >= -$checksum_slack && checksum <= $checksum_slack;
}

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

    /* No short run shows every constant: a small coupling, or a limit that it does not meet. */
$checksums    (void)${name}_has_checksum;
    return 0;
}
#endif
""")
CHECKSUM = Template("""\
    if (!${name}_has_checksum(&$constant, sizeof $constant, ${checksum}L)) return -1;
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


def unrounded(values: Array) -> Array:
    """Return some values as they are."""
    return values


def recorded_run(
    replay: Callable[[Array, Array, Rounding], Array],
    start: Array,
    given: Array,
    like: Runs,
    real: str,
) -> Run:
    """Return the results of ``replay(start, given, rounded)``, and how far float may be from them.

    The replay passes through ``rounded`` whatever else the C code rounds on the way.
    """
    kind = np.float32 if real == "float" else float
    start = start.astype(kind).astype(float)
    given = given.astype(kind).astype(float)
    expected = replay(start, given, unrounded)

    random = np.random.default_rng(0)
    rounding = float(np.finfo(np.float32).eps)

    def rounded(values: Array) -> Array:
        return values * (1 + rounding * random.choice([-1, 1], np.shape(values)))

    moved = rounding * abs(expected).max(axis=0)
    for _ in range(COPIES):
        change = abs(replay(rounded(start), rounded(given), rounded) - expected)
        change = np.where(like.is_angle, np.minimum(change, abs(change - 2 * np.pi)), change)
        moved = np.maximum(moved, change.max(axis=0))
    tolerance = ROUNDINGS * moved
    if not like.is_exact:
        spread = np.ptp(np.where(like.is_angle, np.unwrap(expected, axis=0), expected), axis=0)
        tolerance = tolerance + APPROXIMATE_TOLERANCE * spread
    return Run(start, given, expected, tolerance)


def selftest_code(design: Constants, code: str, runs: Runs, begin: str, sample: str) -> str:
    """Return the self-test of some ``code``, which reads the constants of a ``design``.

    The statements that ``begin`` a run and that take a ``sample`` have ``s``, ``start``, ``given``
    and ``expected``, and must set ``found`` and ``status``.
    """
    name = design.prefix
    real = design.real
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
    checksums = [
        CHECKSUM.substitute(fields, constant=each, checksum=_checksum(design.values[each], real))
        for each in design.names_in(code)
        if each in design.values
    ]
    return SELFTEST.substitute(
        fields,
        checksums="".join(checksums),
        least=constants.number(2.0**-CHECKSUM_OCTAVES),
        greatest=constants.number(2.0**CHECKSUM_OCTAVES),
        parts=MANTISSA_PARTS,
        octave=MANTISSA_PARTS // 2,
        checksum_slack=CHECKSUM_SLACK,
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


def _checksum(values: Array, real: str) -> int:
    """Do as the C code: add up a signed logarithm of each number, in whole parts of an octave."""
    values = values.astype(np.float32 if real == "float" else float)
    values = values[
        (abs(values) >= 2.0**-CHECKSUM_OCTAVES) & (abs(values) <= 2.0**CHECKSUM_OCTAVES)
    ]
    mantissas, exponents = np.frexp(abs(values))
    logarithms = (mantissas * MANTISSA_PARTS).astype(int) + MANTISSA_PARTS // 2 * exponents
    return int(np.where(values < 0, -logarithms, logarithms).sum())
