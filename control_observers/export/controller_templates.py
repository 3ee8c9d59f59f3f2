"""The fixed text around a controller's printed step. It holds no algebra."""

from string import Template

USAGE = Template("""\
 * Call ${name}_step once in each sample. A reading that is NaN advances on the model.
 * A null pointer for xhat0, r or inputs stands for the operating point (or zeros), and for y for
 * no readings. r is a deviation from the operating point; all else is in absolute values.
 * Each function returns 0. It returns 1, and leaves the state as it was, if a value or a setting is
 * not valid or is too large. ${name}_step returns 2 if the state had diverged: it has then been
 * started again. Either way it writes the latest input, within the limits.""")

MEANINGS = {
    "low": "the least of each input; -INFINITY for no limit",
    "high": "the greatest",
    "fall": "the least rate of each input, in units a second; negative",
    "rise": "the greatest; positive",
}

DECLARATIONS = Template("""\
#define ${NAME}_NX $nx /* estimates */
#define ${NAME}_NR $nr /* references */
#define ${NAME}_NY $ny /* measurements */
#define ${NAME}_NW $nw /* known inputs that are not driven */
#define ${NAME}_NU $nu /* actuators */

/* One sample's signals, and the state before it. It is private. */
struct ${name}_sample {
    $real r[$nr], y[$ny], w[$loads], xhat[$nx], unsaturated[$nu], u[$nu];
    $real xi[$ni], xi_low[$ni], previous[$nu];
$memory
};

${settings_type}typedef struct {
    $real xhat[$nx]; /* the estimate that the latest step acted on; the rest is private */
    $real xi[$ni], xi_low[$ni]; /* the integrators */
    $real held[$nu]; /* the latest input */
    int resuming, stepped;
$memory
    struct ${name}_sample latest;
$settings_field} ${name}_state;

/* Start from a guess of the plant's state, with the integrators at zero. If the guess is refused,
 * the start is the operating point. */
int ${name}_init(${name}_state *s, const $real *xhat0);
$resume_declaration
/* Take this sample's reference and measurement, and write the input to apply to u. */
int ${name}_step(${name}_state *s, const $real *r, const $real *y, const $real *inputs, $real *u);

/* After a step that returned 0, say that the input u acted in place of the controller's own. */
int ${name}_applied(${name}_state *s, const $real *u);
""")

RESUME_DECLARATION = Template("""
/* Start as ${name}_init does, but so that the next step goes on from the input u, without a bump.
 * Any settings are kept, so if there are some, call ${name}_init first. */
int ${name}_resume(${name}_state *s, const $real *xhat0, const $real *u);
""")

SET_TIME = "    s->time = 0;\n"
NOTE_TIME = "    now->time = s->time;\n"
KEEP_TIME = Template("    s->time = now->time$tick;\n")

FUNCTIONS = Template("""
/* Write the estimate and the input to the sample, with the state that they came from. */
static int control(const ${name}_state *s, struct ${name}_sample *now)
{
$control    return 0;
}

/* Set the state that follows a sample. */
static int update(${name}_state *s, const struct ${name}_sample *now)
{
$update$keep_time    return 0;
}

static int take_sample(${name}_state *s, struct ${name}_sample *now)
{
    int i, status;
    for (i = 0; i < $lows; i++) now->low[i] = s->low[i];
    for (i = 0; i < $ni; i++) now->xi_low[i] = s->xi_low[i];
$note_time    status = control(s, now);
    return status ? status : update(s, now);
}

/* Limits that are crossed, or NaN, are no limits. */
static $real clip(const ${name}_state *s, $real u, int i)
{
    const $real low = $low[i], high = $high[i];
    (void)s;
    if (!(low < high)) return u;
    return u < low ? low : u > high ? high : u;
}

static void begin(${name}_state *s, const $real *guess)
{
    int i;
    for (i = 0; i < $nx; i++) s->xhat[i] = guess[i];
    for (i = 0; i < $room; i++) s->z[i] = 0;
    for (i = 0; i < $lows; i++) s->low[i] = 0;
    for (i = 0; i < $ni; i++) s->xi[i] = s->xi_low[i] = 0;
    s->resuming = s->stepped = 0;
$begin}

static int start(${name}_state *s, const $real *xhat0)
{
    int i;
    $real guess[$nx];
    const int status = take_values(guess, xhat0, ${name}_X_0, ${name}_X_REACH, $nx);
    for (i = 0; i < (int)sizeof s->latest; i++) ((unsigned char *)&s->latest)[i] = 0;
    for (i = 0; i < $loads; i++) s->latest.w[i] = ${name}_W_0[i];
    for (i = 0; i < $nu; i++) s->held[i] = ${name}_U_0[i];
$set_time    begin(s, status ? ${name}_X_0 : guess);
    return status;
}

/* After a failure, find out whether the state is to blame, and if so start again. */
static int recover(${name}_state *s)
{
    ${name}_state trial = *s;
    struct ${name}_sample now = s->latest;
    take_readings(now.y, 0, ${name}_Y_0, ${name}_Y_REACH, $ny);
    if (take_sample(&trial, &now) == 0) return REFUSED;
    begin(&trial, ${name}_X_0);
    if (take_sample(&trial, &now) != 0) return REFUSED;
    begin(s, ${name}_X_0);
    return FAILED;
}

int ${name}_init(${name}_state *s, const $real *xhat0)
{
    int i;
    (void)i;
$set_settings$mentions    return start(s, xhat0);
}
$resume
int ${name}_step(${name}_state *s, const $real *r, const $real *y, const $real *inputs, $real *u)
{
    int i, status = REFUSED;
    struct ${name}_sample now = s->latest;
    if (!take_values(now.r, r, ${name}_R_0, ${name}_R_REACH, $nr)
        && !take_readings(now.y, y, ${name}_Y_0, ${name}_Y_REACH, $ny)
        && !take_values(now.w, inputs, ${name}_W_0, ${name}_W_REACH, $nw)) {
        status = take_sample(s, &now);
    }
    if (status == FAILED) status = recover(s);
    if (status == 0) {
        for (i = 0; i < $nx; i++) s->xhat[i] = now.xhat[i];
        s->latest = now;
        s->resuming = 0;
    }
    s->stepped = status == 0;
    for (i = 0; i < $nu; i++) u[i] = clip(s, s->held[i], i);
    return status;
}

int ${name}_applied(${name}_state *s, const $real *u)
{
    struct ${name}_sample now = s->latest;
    if (!s->stepped || take_values(now.u, u, ${name}_U_0, ${name}_U_REACH, $nu)) return REFUSED;
    return update(s, &now) ? REFUSED : 0;
}
""")

RESUME = Template("""
int ${name}_resume(${name}_state *s, const $real *xhat0, const $real *u)
{
    int i;
    $real first[$nu];
    const int status = take_values(first, u, ${name}_U_0, ${name}_U_REACH, $nu);
    const int guess_status = start(s, xhat0);
    if (status) return status;
    for (i = 0; i < $nu; i++) s->held[i] = clip(s, first[i], i);
    s->resuming = 1;
    return guess_status;
}
""")
