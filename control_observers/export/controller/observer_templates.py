"""The fixed text around an observer's printed steps. It holds no algebra."""

from string import Template

USAGE = Template("""\
 * In each sample call ${name}_correct, choose the input, then call ${name}_predict.
 * A measurement that is NaN, or a sample with no call of ${name}_correct, advances on the model.
 * A null pointer for xhat0, u or r stands for zeros, and for y for no measurements.
 * Each function returns 0. It returns 1, and leaves the state as it was, if a value or a setting is
 * not valid or is too large. ${name}_predict returns 2 if the estimate had diverged: it has then
 * been started again, from zero.""")

INPUT_IS_USED = "u is the input acting while y was measured."
INPUT_IS_NOT_USED = "The estimate does not depend on u."

DECLARATIONS = Template("""\
$period#define ${NAME}_NX $nx /* estimates */
#define ${NAME}_NY $ny /* measurements */
#define ${NAME}_NU $inputs /* inputs */

/* The position of each signal in its array. */
$indices
${settings_type}typedef struct {
    $real z[$room]; /* the observer's state */
    $real low[$sums]; /* Kahan's compensation: what rounding has so far left out of it */
$memory
    $real y[$ny]; /* this sample's measurements */
    int present[$ny];
    $real xhat[$nx]; /* the latest estimate */
    $real innovation[$ny]; /* each of the latest measurements less its prediction; NaN for none */
    int missing[$ny]; /* each sensor's consecutive samples without a measurement */
    int missing_before[$ny]; /* private */
    $real u[$input_room]; /* the latest input */
$settings_field} ${name}_state;

/* Start from a guess of the plant's state. If that is refused, the start is zero. */
int ${name}_init(${name}_state *s, const $real *xhat0);

/* Take this sample's measurement y, and write this sample's estimate to xhat; if the call is
 * refused, the latest estimate. $input_note */
int ${name}_correct(${name}_state *s, const $real *y, const $real *u, $real *xhat);

/* Advance to the next sample, with the input u really applied (after any saturation). */
int ${name}_predict(${name}_state *s, const $real *u);
$control_declaration
/* Compiled with -D${NAME}_SELFTEST, repeat runs that Python recorded. Return 0 if the results are
 * Python's, and else the number of the first sample that differs; or -1 if they are, but a constant
 * is not the design's. */
int ${name}_selftest(void);
""")

LINEAR_MEMORY = Template("""\
    $real forecast[$ny]; /* what the model expects of y - D u */""")
STARTED = "\n    int started; /* private */"
CLOCK = Template("    double time; /* the sum of the steps so far */")
SET_CLOCK = "    s->time = 0;\n"
ADVANCE_CLOCK = Template("    s->time = s->time + $tick;\n")

CONTROL_DECLARATION = Template("""
/* After ${name}_correct, write the control u = r - K xhat; if the call is refused, zeros. Where
 * xhat depends on u, this is the u that solves that loop. */
int ${name}_control(const ${name}_state *s, const $real *r, $real *u);
""")

FUNCTIONS = Template("""
static int ${name}_estimate(${name}_state *s, const $real *y, const $real *u)
{
    (void)u;

$estimate    return 0;
}

static int ${name}_advance(${name}_state *s, const $real *u)
{
    (void)u;

$advance    return 0;
}

static int ${name}_start(${name}_state *s, const $real *guess)
{
$start    return 0;
}

static void ${name}_keep_measurements(${name}_state *s, const $real *y)
{
    int i;
    for (i = 0; i < $ny; i++) {
        s->present[i] = y[i] - y[i] == 0;
        s->y[i] = s->present[i] ? y[i] : ($real)NAN;
    }
}

static void ${name}_count_missing(${name}_state *s)
{
    int i;
    for (i = 0; i < $ny; i++) {
        const int before = s->missing_before[i];
        s->missing[i] = s->present[i] ? 0 : before < INT_MAX ? before + 1 : before;
    }
}

/* Forget this sample's measurements, and the latest input. */
static void ${name}_clear(${name}_state *s)
{
    int i;
    for (i = 0; i < $input_room; i++) s->u[i] = 0;
    ${name}_keep_measurements(s, ${name}_no_y);
}

/* A step has failed. If the state is to blame, and not the values given, start again. */
static int ${name}_recover(${name}_state *s)
{
    ${name}_state trial = *s;
    ${name}_keep_measurements(&trial, ${name}_no_y);
    if (${name}_advance(&trial, s->u) == 0) return 1;
    ${name}_start(&trial, ${name}_x_op);
    if (${name}_advance(&trial, ${name}_no_u) != 0) return 1;
    ${name}_start(s, ${name}_x_op);
    ${name}_clear(s);
    return 2;
}

int ${name}_init(${name}_state *s, const $real *xhat0)
{
    const int status = xhat0 ? ${name}_start(s, xhat0) : 0;
    int i;
    if (status || !xhat0) ${name}_start(s, ${name}_x_op);
    ${name}_clear(s);
    for (i = 0; i < $ny; i++) {
        s->innovation[i] = ($real)NAN;
        s->missing[i] = s->missing_before[i] = 0;
    }
$set_clock$set_settings$mentions    return status;
}

int ${name}_correct(${name}_state *s, const $real *y, const $real *u, $real *xhat)
{
    int i, status;
    if (!y) y = ${name}_no_y;
    status = ${name}_estimate(s, y, u ? u : ${name}_no_u) != 0;
    if (status == 0) {
        ${name}_keep_measurements(s, y);
        ${name}_count_missing(s);
    }
    for (i = 0; i < $nx && xhat; i++) xhat[i] = s->xhat[i];
    return status;
}

int ${name}_predict(${name}_state *s, const $real *u)
{
    const int status = ${name}_advance(s, u ? u : ${name}_no_u);
    int i;
    if (status) return status == 2 ? ${name}_recover(s) : 1;
    ${name}_count_missing(s);
    for (i = 0; i < $ny; i++) s->missing_before[i] = s->missing[i];
    ${name}_keep_measurements(s, ${name}_no_y);
$advance_clock    return 0;
}
""")

CONTROL_FUNCTION = Template("""
static int ${name}_decide(const ${name}_state *s, const $real *r, $real *u)
{
    (void)s;

$control    return 0;
}

int ${name}_control(const ${name}_state *s, const $real *r, $real *u)
{
    int i;
    if (${name}_decide(s, r ? r : ${name}_no_r, u) == 0) return 0;
    for (i = 0; i < $nu; i++) u[i] = 0;
    return 1;
}
""")

# A run starts from xhat0. A sample takes [y, u] to xhat; with a gain, [r, y] to [u, xhat].
TEST_INIT = Template("""\
        ${name}_init(&s, start);
""")
TEST_OBSERVER = Template("""\
            status = ${name}_correct(&s, given, given + $ny, found);
            status |= ${name}_predict(&s, given + $ny);
""")
TEST_CONTROL = Template("""\
            status = ${name}_correct(&s, given + $nr, expected, found + $nu);
            status |= ${name}_control(&s, given, found);
            status |= ${name}_predict(&s, expected);
""")
