"""A function that remembers something is refused with its line, but it may keep notes."""

import collections
import functools
import itertools
import re
import types

import control as ct
import numpy as np
import pytest
from cases import arbitrary_readings, assert_close
from routes import by_route, directly

import control_observers as co

pytestmark = arbitrary_readings
TRIPPED, CALLS = False, 0
REMEMBERING, HARMLESS = {}, {}


def case(cases):
    """Add a function that makes a new function of one number."""
    return lambda make: cases.setdefault(make.__name__, make)


def latch_in(make_store):
    store = make_store()

    def law(x):
        if x > 80:
            store[0] = True  # here
        return 0.0 if store[0] else -x

    return law


STORES = {
    "dict": lambda: {0: False},
    "default dict": lambda: collections.defaultdict(bool),
    "list": lambda: [False],
    "long list": lambda: [False] * 500,
    "deque": lambda: collections.deque([False]),
    "array": lambda: np.zeros(1),
    "array of bools": lambda: np.zeros(1, bool),
    "array of integers": lambda: np.array([0]),
    "bytes": lambda: bytearray(1),
}
REMEMBERING |= {name: functools.partial(latch_in, make) for name, make in STORES.items()}


@case(REMEMBERING)
def hysteresis_beside_a_log():
    mode, log = "off", []

    def law(x):
        nonlocal mode
        log.append(x)
        if x > 22:
            mode = "on"  # here
        elif x < 20:
            mode = "off"
        return 1.0 * (mode == "on")

    return law


@case(REMEMBERING)
def global_latch():
    def law(x):
        global TRIPPED
        if not x < 1e6:
            TRIPPED = True  # here
        return 0.0 if TRIPPED else -x

    return law


@case(REMEMBERING)
def latch_in_a_module():
    flags = types.ModuleType("flags")
    flags.tripped = False

    def law(x):
        if x > 80:
            flags.tripped = True  # here
        return 0.0 if flags.tripped else -x

    return law


@case(REMEMBERING)
def alarms_in_a_set():
    alarms = set()

    def law(x):
        if x > 80:
            alarms.add("hot")  # here
        return 0.0 if alarms else -x

    return law


@case(REMEMBERING)
def debounce():
    class Trip:
        count = 0

        def __call__(self, x):
            if x > 80:
                Trip.count += 1  # here
            return 0.0 if Trip.count > 100_000 else -x

    return Trip()


@case(REMEMBERING)
def armed_and_then_fired():
    flags = types.SimpleNamespace(armed=False, fired=False)

    def law(x):
        if x < -50 and flags.armed:
            flags.fired = True
        if x > 50:
            flags.armed = True  # here
        return 0.0 if flags.fired else -x

    return law


@case(REMEMBERING)
def previous_value():
    def law(x):
        change = x - getattr(law, "last", x)
        law.last = x  # here
        return change

    return law


@case(REMEMBERING)
def first_value():
    def law(x, kept={}):  # noqa: B006
        return x - kept.setdefault("first", (x, 0))[0]  # here

    return law


@case(REMEMBERING)
def latched_condition():
    kept = {"hot": False}

    def law(x):
        kept["hot"] |= x > 80  # here
        return np.where(kept["hot"], 0, -x)

    return law


@case(REMEMBERING)
def delay_line():
    line = collections.deque([0.0] * 300, maxlen=300)

    def law(x):
        line.append(x)  # here
        return line[0]

    return law


@case(REMEMBERING)
def rolled_delay_line():
    kept = types.SimpleNamespace(line=np.zeros(300))

    def law(x):
        kept.line = np.append(kept.line[1:], x)  # here
        return kept.line[0]

    return law


@case(REMEMBERING)
def ring_buffer():
    ring, kept = np.zeros(300), {"k": 0}

    def law(x):
        oldest = ring[kept["k"]]
        ring[kept["k"]] = x  # here
        kept["k"] = (kept["k"] + 1) % 300
        return oldest

    return law


@case(REMEMBERING)
def length_of_a_log():
    log = []

    def law(x):
        log.append("called")  # here
        return 0.0 if len(log) > 100_000 else -x

    return law


@case(REMEMBERING)
def counter_made_by_the_first_call():
    kept = {}

    def law(x):
        counts = kept.setdefault("counts", {"calls": 0})  # here
        counts["calls"] += 1
        return 0.0 if counts["calls"] > 100_000 else -x

    return law


@case(REMEMBERING)
def closure_made_by_the_first_call():
    kept = {}

    def make_latch():
        is_set = False

        def latch(x):
            nonlocal is_set
            if x > 80:
                is_set = True  # here
            return is_set

        return latch

    return lambda x: 0.0 if kept.setdefault("latch", make_latch())(x) else -x  # here


@case(REMEMBERING)
def watchdog():
    class Abort(BaseException):
        pass

    calls = []

    def law(x):
        calls.append(None)  # here
        if len(calls) > 100_000:
            raise Abort
        return -x

    return law


@case(REMEMBERING)
def count():
    calls = itertools.count()
    return lambda x: 0.0 if next(calls) > 100_000 else -x  # here


@case(REMEMBERING)
def generator():
    gains = (1.0 + (k > 100_000) for k in itertools.count())
    return lambda x: -x * next(gains)  # here


@case(REMEMBERING)
def scratch_that_one_branch_fills():
    scratch = np.eye(2)

    def law(x):
        if x > 80:
            scratch[0, 1] = x  # here
        return scratch.sum()

    return law


@case(HARMLESS)
def scratch():
    M, gain = np.eye(2), [0.0]

    def law(x):
        M[0, 1] = x
        if x < 0:
            gain[0] = 0.1
        elif x >= 0:
            gain[0] = 0.2
        return gain[0] * M.sum()

    return law


@case(HARMLESS)
def logs():
    log, recent, status = [], collections.deque(maxlen=5), types.SimpleNamespace(peak=0.0)

    def law(x):
        log.append({"x": x, "row": np.array([x, 1])})
        recent.append("high" if x > 1 else "low")
        status.peak = max(status.peak, x)
        status.is_negative = bool(x < 0)
        if len(log) > 1000:
            log.pop(0)
        return -0.5 * x

    return law


@case(HARMLESS)
def counters():
    ticks, counts = itertools.count(), collections.Counter()

    def law(x):
        global CALLS
        CALLS += 1
        counts["high" if x > 1 else "low"] += 1
        if next(ticks) % 100 == 99:
            print(f"{CALLS} calls")
        return -0.5 * x

    return law


@case(HARMLESS)
def logs_of_a_fixed_size():
    array, entries, calls = np.zeros((50, 2)), [None] * 50, [0]

    def law(x):
        array[calls[0] % 50] = x, 1
        entries[calls[0] % 50] = x
        calls[0] += 1
        return -0.5 * x

    return law


@case(HARMLESS)
def caches():
    gains = {}

    @functools.lru_cache
    def offset(k):
        return 0.1 * k

    class Law:
        is_ready, scale = False, 0.0

        @functools.cached_property
        def table(self):
            return np.array([1.0, 0.5])

        def __call__(self, x):
            if not self.is_ready:
                self.is_ready = True
                self.scale = 0.3
            mode = 1 if x > 1 else 2 if x > 0 else 3
            if mode not in gains:
                gains[mode] = np.array([1 / mode])
            return gains[mode][0] * self.scale * self.table[1] * x + offset(2)

    return Law()


def plant_of(update=lambda t, x, u, p: 0.5 * x + u, output=None, **params):
    return ct.nlsys(update, output, states=1, inputs=1, outputs=1, dt=1, params=params)


def live(plant, **options):
    return co.kalman_stepper(plant, QN=1, RN=1, P0=1, **options)


def controller_with(law):
    observer = co.discrete_observer(ct.ss(0.9, 1, 1, 0, 1), [0.5])
    return co.servo_controller(observer, lambda xhat, r: [law(xhat[0])])


def marked_line(noun=""):
    return rf"{noun}.* at line \d+ of test_memory.py, `[^`]*# here`: it keeps something"


@pytest.mark.parametrize("name", REMEMBERING)
def test_function_that_remembers_is_refused_with_its_line(name):
    with pytest.raises(ValueError, match=marked_line("cannot be exported")):
        co.export_c(controller_with(REMEMBERING[name]()))


@pytest.mark.parametrize("name", HARMLESS)
def test_function_that_only_keeps_notes_is_traced(name, tmp_path):
    law, rows = HARMLESS[name](), np.linspace(-3, 3, 9)[:, None]
    co.export_c(controller_with(law))
    found = by_route("numpy", lambda x: law(x[0]), rows, tmp_path)
    assert_close(found, directly(lambda x: law(x[0]), rows))


def counts_on_itself(x):
    global CALLS
    CALLS += 1
    counts_on_itself.last = x
    return -x


def test_tracing_changes_nothing_of_a_function_that_names_itself():
    before = CALLS
    co.export_c(controller_with(counts_on_itself))
    assert before == CALLS and not vars(counts_on_itself)


ENTRY_POINTS = {
    "update": lambda f: live(plant_of(lambda t, x, u, p: u + f(x[0]))),
    "output": lambda f: live(plant_of(output=lambda t, x, u, p: f(x[0]))),
    "jacobian": lambda f: co.extended_kalman_observer(
        plant_of(), 1, 1, jacobians=(lambda t, x, u, p: [[0.5 + f(x[0])]], None)
    ),
    "observer": lambda f: co.nonlinear_observer(plant_of(lambda t, x, u, p: f(x[0])), [[0.1]]),
    "gain": lambda f: co.nonlinear_observer(plant_of(), lambda t, x, u: [[f(x[0])]]),
}


@pytest.mark.parametrize("where", ENTRY_POINTS)
def test_memory_is_refused_in_every_kind_of_function(where):
    with pytest.raises(ValueError, match=marked_line()):
        co.export_c(ENTRY_POINTS[where](latch_in(STORES["dict"])))
    co.export_c(ENTRY_POINTS[where](logs()))


@pytest.mark.parametrize("tunable", [(), "gain"])
def test_memory_in_params_is_refused(tunable):
    def update(t, x, u, params):
        if x[0] > 80:
            params["gain"] = 0.0  # here
        return params["gain"] * x + u

    with pytest.raises(ValueError, match=marked_line()):
        co.export_c(live(plant_of(update, gain=0.5)), tunable=tunable)


@pytest.mark.parametrize("in_params", [False, True])
def test_memory_that_one_function_leaves_for_another_is_refused(in_params):
    shared = {"gain": 1.0}

    def update(t, x, u, params):
        if x[0] > 80:
            (params if in_params else shared)["gain"] = 2.0  # here
        return 0.5 * x + u

    def output(t, x, u, params):
        return params["gain"] * shared["gain"] * x

    with pytest.raises(ValueError, match=marked_line()):
        co.export_c(live(plant_of(update, output, gain=1.0)))


def test_run_with_a_latch_uses_the_function_itself(fast):
    relay = {"on": False}

    def update(t, x, u, params):
        if u[0] > 80:
            relay["on"] = True  # here
        return 0.5 * x + relay["on"]

    observer = co.nonlinear_observer(plant_of(update), [[0.0]])
    run = co.observer_response(observer, range(40), np.zeros(40), [0, 0, 90] + [0] * 37)
    assert re.match(marked_line("plain NumPy"), run.path)
    assert_close(np.ravel(run.outputs)[:6], [0, 0, 0, 1, 1.5, 1.75])
