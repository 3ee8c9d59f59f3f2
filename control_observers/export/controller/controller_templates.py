"""The fixed text around a controller's printed step. It holds no algebra."""

from string import Template

USAGE = Template("""\
 * Call ${name}_step once in each sample. A measurement that is NaN advances on the model.
 * A null pointer for xhat0, r or inputs stands for the operating point (or zeros), and for y for
 * no measurements. $absolute
 * Each function returns 0. It returns 1, and leaves the state as it was, if a value or a setting is
 * not valid or is too large. ${name}_step returns 2 if the state had diverged: it has then been
 * started again. Either way it writes the latest input, within the limits.""")

DECLARATIONS = Template("""\
$period#define ${NAME}_NX $nx /* estimates */
#define ${NAME}_NR $nr /* references */
#define ${NAME}_NY $ny /* measurements */
#define ${NAME}_NW $nw /* known inputs that are not driven */
#define ${NAME}_NU $nu /* actuators */

/* The position of each signal in its array. */
$indices
/* What the controller remembers from one sample to the next. It is private. */
struct ${name}_memory {
    $real z[$room]; /* ${integrators}the observer's state */
    $real compensation[$sums]; /* what rounding has so far left out of them */
$previous$prediction$oldest$clock};

${settings_type}typedef struct {
    $real xhat[$nx]; /* the estimate that the latest step acted on */
    $real innovation[$ny]; /* each of its measurements less its prediction; NaN for none */
    int saturated[$nu]; /* whether a limit or a rate limit held back each of its inputs */
    int missing[$ny]; /* each sensor's consecutive steps without a measurement */
$settings_field
    /* The rest is private. */
    int mode;
    $real u[$nu], r[$nr], y[$ny]$w_field; /* the latest sample's signals */
    struct ${name}_memory latest, next; /* before that sample, and before the next */
$pending$interval} ${name}_state;

/* Start from a guess of the plant's state, with the integrators at zero. If the guess is refused,
 * the start is the operating point. */
int ${name}_init(${name}_state *s, const $real *xhat0);
$resume_declaration
/* Take this sample's reference and measurement, and write the input to apply to u. */
int ${name}_step(${name}_state *s, const $real *r, const $real *y, const $real *inputs, $real *u);

/* Say that the input u acted in place of that of the latest step that returned 0.$after_refusal */
int ${name}_applied(${name}_state *s, const $real *u);

/* Compiled with -D${NAME}_SELFTEST, repeat closed-loop runs that Python recorded. Return 0 if the
 * inputs and the estimates are Python's, and else the number of the first sample that differs; or
 * -1 if they are, but a constant is not the design's. */
int ${name}_selftest(void);
""")

AFTER_REFUSAL = Template("""
 * A step that returns 1 changes nothing, so if new limits have moved the u that it writes, rate
 * limits do not count from that u. Pass it here, and they do. If no step has returned 0 since the
 * start, pass it to ${name}_resume instead.""")
PREVIOUS = Template("    $real previous[$nu]; /* the input that rate limits count from */\n")
PREDICTION = Template("""\
    $real forecast[$ny]; /* what the model expects of y - D u */
    int started;
""")
CLOCK = Template("    double time; /* the sum of the steps so far */\n")
SET_CLOCK = Template("    s->next.time = 0;\n")
ADVANCE_CLOCK = Template("""\
    s->latest.time = before->time;
    s->next.time = before->time + $tick;
""")
INLINE = Template("""\
#ifdef __GNUC__ /* so that a step does not pay for what only a repeated sample needs */
__attribute__((always_inline)) inline
#endif
""")
SET_PREVIOUS = Template("    for (i = 0; i < $nu; i++) s->next.previous[i] = s->u[i];\n")
SET_R = Template("    for (i = 0; i < $nr; i++) s->r[i] = 0;\n")
SET_W = Template("    for (i = 0; i < $nw; i++) s->w[i] = ${name}_w_op[i];\n")

OLDEST = Template(
    "    int oldest; /* the row of s->pending that has the oldest input on its way */\n"
)
PENDING = Template("""\
    $real pending[$kept + 1][$nu]; /* a ring of the inputs sent, with a row for the next */
""")
RING_FUNCTIONS = Template("""
enum {
    ${NAME}_DELAY = $whole, /* its whole samples */
    ${NAME}_KEPT = $kept, /* the inputs on their way: one more, if the delay has a fraction */
    ${NAME}_ROWS = ${NAME}_KEPT + 1
};

/* Carry the effect of the inputs so far over one more sample: effect = A effect + B u. */
static void ${name}_carry($real *effect, const $real *u)
{
$carry}

/* Find what the inputs that are on their way will add to the state, from the row first on. */
static void ${name}_sum_effect(const ${name}_state *s, int first, $real *effect)
{
    int i, row = first;
    for (i = 0; i < $nx; i++) effect[i] = 0;
    for (i = 0; i < ${NAME}_DELAY; i++) {
        ${name}_carry(effect, s->pending[row]);
        if (++row == ${NAME}_ROWS) row = 0;
    }
}

/* Take the latest input as sent all through the delay. */
static void ${name}_fill(${name}_state *s)
{
    int i, row;
    s->next.oldest = 0;
    for (row = 0; row < ${NAME}_ROWS; row++) {
        for (i = 0; i < $nu; i++) s->pending[row][i] = s->u[i];
    }
}
""")
READ_RING = Template("""\
    const int first = before->oldest;
    const int after_fraction = (first + ${NAME}_KEPT - ${NAME}_DELAY) % ${NAME}_ROWS;
    const $real *oldest = s->pending[first], *arriving = s->pending[after_fraction];
    $real effect[$nx];
    int actuator;
    (void)arriving;
    ${name}_sum_effect(s, after_fraction, effect);
""")
WRITE_RING = Template("""
    /* Send the input on its way. */
    for (actuator = 0; actuator < $nu; actuator++) {
        s->pending[(first + ${NAME}_KEPT) % ${NAME}_ROWS][actuator] = s->u[actuator];
    }
    s->latest.oldest = first;
    s->next.oldest = (first + 1) % ${NAME}_ROWS;
""")

RESUME_DECLARATION = Template("""
/* Start as ${name}_init does, but so that the next step goes on from the input u, without a bump.
 * Any settings are kept, so if there are some, call ${name}_init first. */
int ${name}_resume(${name}_state *s, const $real *xhat0, const $real *u);
""")

FUNCTIONS = Template("""
enum { ${NAME}_STARTED, ${NAME}_RESUMING, ${NAME}_RUNNING }; /* the values of s->mode */
$ring_functions
/* Take one sample. With an applied input, take the latest one again with that input acting. */
${inline}static int ${name}_take_sample(${name}_state *s, const $real *r, const $real *y,
   $w_parameter const $real *applied)
{
    struct ${name}_memory *before = applied ? &s->latest : &s->next;
$read_ring
$take_sample$write_ring$advance_clock    s->mode = ${NAME}_RUNNING;
    return 0;
}

/* Set the observer to a guess, and the integrators to zero. */
static int ${name}_start(${name}_state *s, const $real *guess)
{
    int i;
    for (i = 0; i < $nx; i++) {
        if (!(${name}_fabs(guess[i]) <= $largest)) return 1;
    }
    for (i = 0; i < $sums; i++) s->next.z[i] = s->next.compensation[i] = 0;
$start    s->mode = ${NAME}_STARTED;
    return 0;
}

/* Forget the samples so far, and take u as the latest input. */
static void ${name}_clear(${name}_state *s, const $real *u)
{
    int i;
    for (i = 0; i < $ny; i++) s->innovation[i] = ($real)NAN, s->missing[i] = 0;
    for (i = 0; i < $nu; i++) s->u[i] = u[i], s->saturated[i] = 0;
$set_r$set_w$set_clock}

static int ${name}_check_input(const $real *u)
{
    int i;
    for (i = 0; i < $nu; i++) {
        if (!(${name}_fabs(u[i] - ${name}_u_op[i]) <= ${name}_u_range[i])) return 1;
    }
    return 0;
}
$limit$recover
int ${name}_init(${name}_state *s, const $real *xhat0)
{
    const int status = ${name}_start(s, xhat0 ? xhat0 : ${name}_x_op);
    int i;
    (void)i;
    if (status) ${name}_start(s, ${name}_x_op);
    ${name}_clear(s, ${name}_u_op);
$set_settings$set_previous$fill_ring$limit_start$mentions    return status;
}
$resume
int ${name}_step(${name}_state *s, const $real *r, const $real *y, const $real *inputs, $real *u)
{
    int i, status;
$w_unused    if (!r) return ${name}_step(s, ${name}_no_r, y, inputs, u);
    if (!y) return ${name}_step(s, r, ${name}_no_y, inputs, u);
    status = ${name}_take_sample(s, r, y,$w_argument 0);
    if (status == 0) {
        for (i = 0; i < $ny; i++) {
            if (${name}_fabs(s->y[i]) < ($real)INFINITY) s->missing[i] = 0;
            else if (s->missing[i] < INT_MAX) s->missing[i]++;
        }
    } else if (status == 2) {
        status = ${name}_recover(s);
    }
    for (i = 0; i < $nu; i++) u[i] = s->u[i];
$limit_output    return status;
}

int ${name}_applied(${name}_state *s, const $real *u)
{
    if (!u) u = ${name}_u_op;
    if (s->mode != ${NAME}_RUNNING || ${name}_check_input(u)) return 1;
    if (${name}_take_sample(s, s->r, s->y,$w_latest u)) return 1;
$limit_latest    return 0;
}
""")

LIMIT = Template("""
/* Bring an input within the limits, unless those are crossed or NaN. */
static void ${name}_limit(const ${name}_state *s, $real *u)
{
    int i;
    (void)s;
$limit_norms    for (i = 0; i < $nu; i++) {
        const $real low = $low[i], high = $high[i];
        if (low <= high && u[i] < low && low - low == 0) u[i] = low;
        if (low <= high && u[i] > high && high - high == 0) u[i] = high;
    }
}
""")

RESTART = Template("""
/* A sample has failed. Its values were in range, so the state is to blame: start again. */
static int ${name}_recover(${name}_state *s)
{
    ${name}_start(s, ${name}_x_op);
    return 2;
}
""")

RECOVER = Template("""
/* A sample has failed. If the state is to blame, and not the values given, start again. */
static int ${name}_recover(${name}_state *s)
{
    ${name}_state trial = *s;
    if (${name}_take_sample(&trial, s->r, ${name}_no_y,$w_latest 0) == 0) return 1;
    ${name}_start(&trial, ${name}_x_op);
    if (${name}_take_sample(&trial, s->r, ${name}_no_y,$w_latest 0) != 0) return 1;
    ${name}_start(s, ${name}_x_op);
    return 2;
}
""")

RESUME = Template("""
int ${name}_resume(${name}_state *s, const $real *xhat0, const $real *u)
{
    int i;
    (void)i;
    if (!u) u = ${name}_u_op;
    if (${name}_check_input(u) || ${name}_start(s, xhat0 ? xhat0 : ${name}_x_op)) return 1;
    ${name}_clear(s, u);
$limit_latest$set_previous$fill_ring    s->mode = ${NAME}_RESUMING;
    return 0;
}
""")

# A run starts from [xhat0, u], where NaN is no u. A sample takes [r, y, inputs] to [u, xhat].
TEST_INIT = Template("""\
        ${name}_init(&s, start);
""")
TEST_RESUME = Template("""\
        ${name}_init(&s, start);
        if (start[$nx] - start[$nx] == 0) ${name}_resume(&s, start, start + $nx);
""")
TEST_SAMPLE = Template("""\
            status = ${name}_step(&s, given, given + $nr, given + $nr + $ny, found);
            for (i = 0; i < $nx; i++) found[$nu + i] = s.xhat[i];
""")
