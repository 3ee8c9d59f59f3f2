"""The fixed text around an observer's printed steps. It holds no algebra."""

from string import Template

USAGE = Template("""\
 * In each sample call ${name}_correct, choose the input, then call ${name}_predict.
 * A reading that is NaN, or a sample with no call of ${name}_correct, advances on the model.
 * A null pointer for xhat0, u or r stands for zeros, and for y for no readings.
 * Each function returns 0. It returns 1, and leaves the state as it was, if a value or a setting is
 * not valid or is too large. ${name}_predict returns 2 if the estimate had diverged: it has then
 * been started again, from zero.""")

INPUT_IS_USED = "u is the input acting while y was measured."
INPUT_IS_NOT_USED = "u is not used here."

DECLARATIONS = Template("""\
#define ${NAME}_NX $nx /* estimates */
#define ${NAME}_NY $ny /* measurements */
#define ${NAME}_NU $nu /* inputs */

${settings_type}typedef struct {
$memory
    $real y[$ny]; /* this sample's readings */
    int present[$ny];
    $real xhat[$nx]; /* the latest estimate */
    $real u[$inputs]; /* the latest input */
$settings_field} ${name}_state;

/* Start from a guess of the plant's state. If that is refused, the start is zero. */
int ${name}_init(${name}_state *s, const $real *xhat0);

/* Take this sample's measurement y, and write this sample's estimate to xhat; if the call is
 * refused, the latest estimate. $input_note */
int ${name}_correct(${name}_state *s, const $real *y, const $real *u, $real *xhat);

/* Advance to the next sample, with the input u really applied (after any saturation). */
int ${name}_predict(${name}_state *s, const $real *u);
""")

CONTROL_DECLARATION = Template("""
/* After ${name}_correct, write the control u = r - K xhat; if the call is refused, zeros. Where
 * xhat depends on u, this is the u that solves that loop. */
int ${name}_control(const ${name}_state *s, const $real *r, $real *u);
""")

SET_TIME = "    s->time = 0;\n"
KEEP_TIME = Template("        s->time = s->time$tick;\n")

FUNCTIONS = Template("""
static void keep_readings(${name}_state *s, const $real *y)
{
    int i;
    for (i = 0; i < $ny; i++) {
        s->y[i] = y ? y[i] : ($real)NAN;
        s->present[i] = y && is_finite(y[i]);
    }
}

static void begin(${name}_state *s, const $real *guess)
{
    int i;
    for (i = 0; i < $nx; i++) s->xhat[i] = guess[i];
    for (i = 0; i < $room; i++) s->z[i] = 0;
    for (i = 0; i < $lows; i++) s->low[i] = 0;
    for (i = 0; i < $inputs; i++) s->u[i] = 0;
    keep_readings(s, 0);
$begin}

static int estimate(${name}_state *s, const $real *y, const $real *u)
{
    (void)y, (void)u;
$estimate    return 0;
}

static int advance(${name}_state *s, const $real *u)
{
    (void)u;
$advance    return 0;
}

/* After a failure, find out whether the state is to blame, and if so start again. */
static int recover(${name}_state *s)
{
    ${name}_state trial = *s;
    keep_readings(&trial, 0);
    if (advance(&trial, trial.u) == 0) return REFUSED;
    begin(&trial, ${name}_X_0);
    if (advance(&trial, trial.u) != 0) return REFUSED;
    begin(s, ${name}_X_0);
    return FAILED;
}

int ${name}_init(${name}_state *s, const $real *xhat0)
{
    int i;
    $real guess[$nx];
    const int status = take_values(guess, xhat0, ${name}_X_0, ${name}_X_REACH, $nx);
    (void)i;
$set_time$set_settings$mentions    begin(s, status ? ${name}_X_0 : guess);
    return status;
}

int ${name}_correct(${name}_state *s, const $real *y, const $real *u, $real *xhat)
{
    int i, status = REFUSED;
    $real readings[$ny], inputs[$inputs] = {0};
    if (!take_readings(readings, y, ${name}_Y_0, ${name}_Y_REACH, $ny)
        && !take_values(inputs, u, ${name}_U_0, ${name}_U_REACH, $read_by_estimate)
        && !estimate(s, readings, inputs)) {
        keep_readings(s, readings);
        status = 0;
    }
    for (i = 0; i < $nx && xhat; i++) xhat[i] = s->xhat[i];
    return status;
}

int ${name}_predict(${name}_state *s, const $real *u)
{
    int i;
    $real inputs[$inputs] = {0};
    int status = take_values(inputs, u, ${name}_U_0, ${name}_U_REACH, $nu);
    if (status == 0) status = advance(s, inputs);
    if (status == FAILED) return recover(s);
    if (status == 0) {
        for (i = 0; i < $inputs; i++) s->u[i] = inputs[i];
        keep_readings(s, 0);
$keep_time    }
    return status;
}
""")

CONTROL_FUNCTION = Template("""
static int control(const ${name}_state *s, const $real *r, $real *u)
{
    (void)s, (void)r;
$control    return 0;
}

int ${name}_control(const ${name}_state *s, const $real *r, $real *u)
{
    int i;
    $real reference[$nr];
    if (!take_values(reference, r, ${name}_R_0, ${name}_R_REACH, $nr)
        && !control(s, reference, u)) return 0;
    for (i = 0; i < $nu; i++) u[i] = 0;
    return REFUSED;
}
""")
