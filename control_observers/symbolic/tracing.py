"""Trace a user's function down every branch, and check the trace against the function."""

import dis
import itertools
import math
import sys
import traceback
from collections.abc import Callable, Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..numerics.dense import Array
from .elementwise import where
from .graph import Graph
from .libraries import UntraceableError, casadi
from .memory import State
from .operations import COMPARISONS, Node, ancestors, apply, real
from .program import Form, Program, TooLong
from .stand_ins import KEEPS_SOMETHING, StandIns, is_installed
from .symbols import Refusal, Symbols, objects

#: A function may have this many ways through it, and this many operations along them all.
MOST_PATHS = 256
LONGEST_TRACE = 200_000
#: Its calls may leave it in this many states, from each of which it is traced again.
MOST_STATES = 100
#: A trace must give the function's values to this fraction.
AGREEMENT = 1e-9
#: A value that is small for its column may be the difference of large terms, so it counts as at
#: least this share of the column's largest.
LEAST_SHARE = 1e-3
#: A column that should be zero throughout may hold this much round-off.
ROUND_OFF = 1e-13
#: A check calls the function at this many evenly spaced rows, and for at most this many of the
#: combinations of branches that a run takes.
SPACED_ROWS = 48
MOST_OUTCOMES = 512
#: The branches are found for this many rows at a time.
CHUNK = 50_000

#: A model meets these on numbers just as on symbols, so it may handle them.
_ORDINARY = (KeyError, ImportError, NameError, ZeroDivisionError, StopIteration, GeneratorExit)
_OWN_FOLDER = str(Path(__file__).parents[1])


class Tracer:
    """The traces that one run needs. Each run traces anew, so that none can be stale."""

    def __init__(self) -> None:
        casadi()
        self.traces: dict[tuple[Any, ...], Trace] = {}
        self._calls: list[tuple[Trace, Any]] | None = None

    def trace(self, function: Any, what: str, size: int, *arguments: Any) -> "Trace":
        """Return the trace of ``function(t, *arguments)``, which takes vectors and dicts."""
        constants = [_constants(each) for each in arguments if isinstance(each, dict)]
        key = (id(function), what, *constants)
        if key not in self.traces:
            trace = Trace(function, what, size, arguments)
            together = [*self.traces.values(), trace]
            if len(together) > 1 and any(each.changes_something for each in together):
                # One function may read what another has left.
                _Explorer(together).every_path()
            self.traces[key] = trace
        return self.traces[key]

    def call(self, function: Any, what: str, size: int, t: Any, *arguments: Any) -> Any:
        """Return a function's values for symbols."""
        trace = self.trace(function, what, size, *arguments)
        point = trace.point(t, *arguments)
        if self._calls is not None:
            self._calls.append((trace, point))
        return trace.graph(point)

    def check_along(self, step: Callable[..., Any], *columns: Array) -> None:
        """Check each trace that a step calls, wherever some rows of the step's arguments lead."""
        for trace, points in self.calls_along(step, *columns):
            trace.check(points)

    def calls_along(
        self, step: Callable[..., Any], *columns: Array
    ) -> list[tuple["Trace", list[Array]]]:
        """Return the trace of each call in a step, and a history of each entry of its input."""
        inputs, calls = self.calls_in(step, [each.shape[1:] for each in columns])
        given = [column for each in columns for column in each.reshape(len(each), -1).T]
        return [(trace, Graph(inputs, objects(point)).at_columns(given)) for trace, point in calls]

    def calls_in(
        self, step: Callable[..., Any], shapes: Sequence[tuple[int, ...]]
    ) -> tuple[list[Node], list[tuple["Trace", Any]]]:
        """Return symbols for a step's arguments, and the trace and the input of each call in it."""
        program = _FirstPass(Form.GRAPH, self)
        self._calls = []
        arguments = [program.inputs(*shape) for shape in shapes]
        step(*arguments)
        calls = self._calls
        self._calls = None
        return [entry for argument in arguments for entry in objects(argument).flat], calls


class _FirstPass(Program):
    """Takes each loop once, which is enough to see where it calls the user's functions."""

    def repeat(self, step: Callable[[Any], Any], state: Any, going: Callable[[Any], Any]) -> Any:
        return step(state)


class Trace:
    """One of a user's functions, as a graph of one vector: the time, and then its arguments.

    An entry of a dict is part of that vector if it was given as symbols, and else a constant.
    """

    def __init__(self, function: Any, what: str, size: int, arguments: Sequence[Any]) -> None:
        self.function = function
        self.what = what.replace("The ", "the ")
        self.size = size
        self._arguments = arguments
        #: The length of the graph's input.
        self.width = len(self.point(0, *arguments))
        explorer = _Explorer([self])
        (outputs,) = explorer.every_path()
        #: Whether a call leaves anything behind, such as a log, which its results do not read.
        self.changes_something = explorer.changes_something
        self.graph = Graph(explorer.entries, outputs).interned()
        # The graph lacks a condition whose sides are the same, though the function's may not be.
        self._inputs = explorer.entries
        self._outputs = outputs
        self._comparisons = explorer.comparisons
        self._ways = explorer.ways

    def point(self, t: Any, *arguments: Any) -> Any:
        """Return the graph's input for a call."""
        parts: list[Any] = [[t]]
        for given, first in zip(arguments, self._arguments):
            if isinstance(first, dict):
                values = [given[key] for key in _symbolic_keys(first)]
                parts += [
                    [each] if type(each) is float else objects(each).ravel() for each in values
                ]
            else:
                parts.append(given if type(given) is np.ndarray else objects(given))
        point = np.concatenate([objects(each) for each in parts] if isinstance(t, Node) else parts)
        return point.view(Symbols) if point.dtype == object else point

    def with_every_branch(self) -> Graph:
        """Return the graph with more outputs: each comparison, and whether each path is taken."""
        is_taken = [reduce(partial(apply, "and"), way, True) for way in self._ways]
        return Graph(self._inputs, [*self._outputs, *self._comparisons, *is_taken])

    def reads(self, key: Any) -> bool:
        """Tell whether the function uses an entry of a dict that was given as symbols."""
        for argument in self.unpacked(np.arange(len(self.graph.inputs)))[1:]:
            if isinstance(argument, dict) and key in argument:
                return self.graph.depends_on(np.ravel(argument[key]).tolist())
        return False

    def value(self, point: Array, stand_ins: StandIns | None = None) -> Array:
        """Return what the function itself gives; NaN where it fails."""
        t, *arguments = self.unpacked(point.copy())
        function = self.function
        try:
            if stand_ins is not None:
                function, *arguments = map(stand_ins, [function, *arguments])
            with np.errstate(all="ignore"):
                answer = function(float(t), *arguments)
            return np.array(answer, float).reshape(self.size)
        except Exception:
            return np.full(self.size, np.nan)

    def check(self, columns: list[Array], stand_ins: StandIns | None = None) -> None:
        """Refuse a trace that differs from the function at the telling ones among some points.

        They are given as a history of each entry. If they are not those of a run, ``stand_ins``
        gives a private copy of the function to call there.
        """
        count = len(columns[0])
        picks = [np.linspace(0, count - 1, SPACED_ROWS).astype(int), np.arange(min(count, 8))]
        picks += [np.array([column.argmin(), column.argmax()]) for column in columns]
        picked = np.unique(np.concatenate([*picks, self._outcomes(columns)]))
        rows = np.array([column[picked] for column in columns], float).T
        rows = rows[np.isfinite(rows).all(axis=1)]
        if len(rows) == 0:
            return
        true = np.array([self.value(row, stand_ins) for row in rows])
        self.refuse_at(rows[differs(self.graph.at_rows(rows), true).any(axis=1)])

    def refuse_at(self, rows: Array) -> None:
        """Refuse the trace if there are any rows, at which it differs from the function."""
        if len(rows):
            raise UntraceableError(
                f"the trace of {self.what} differs from it at t = {rows[0, 0]:g}, for "
                f"{np.array2string(rows[0, 1:], precision=4, threshold=12)}"
            )

    def _outcomes(self, columns: list[Array]) -> Array:
        """Return a row for each outcome of each branch, and for each combination of them."""
        conditions = Graph(self._inputs, self._comparisons)
        if not conditions.outputs:
            return np.zeros(0, int)
        weights = np.random.default_rng(0).random(len(conditions.outputs))
        combinations: dict[float, int] = {}
        firsts: dict[tuple[int, float], int] = {}
        for start in range(0, len(columns[0]), CHUNK):
            taken = np.array(
                conditions.at_columns([column[start : start + CHUNK] for column in columns])
            ).T
            codes = taken @ weights
            changes = np.append(0, np.flatnonzero(codes[1:] != codes[:-1]) + 1)
            for k in changes[np.unique(codes[changes], return_index=True)[1]].tolist():
                if len(combinations) < MOST_OUTCOMES:
                    combinations.setdefault(codes[k], start + k)
                for outcome in enumerate(taken[k].tolist()):
                    firsts.setdefault(outcome, start + k)
        return np.array([*combinations.values(), *firsts.values()])

    def unpacked(self, point: Any) -> list[Any]:
        """Undo `point`."""
        arguments = [point[0]]
        start = 1
        for first in self._arguments:
            if not isinstance(first, dict):
                arguments.append(point[start : start + len(first)])
                start += len(first)
                continue
            arguments.append(params := dict(first))
            for key in _symbolic_keys(first):
                shape = objects(first[key]).shape
                params[key] = point[start : start + math.prod(shape)].reshape(shape)[()]
                start += math.prod(shape)
        return arguments


class _Call(NamedTuple):
    """One call of a function: the state that it starts in, and the branches that it takes."""

    trace: Trace
    start: State
    chosen: list[bool]


class _Explorer(Program):
    """Runs a private copy of each trace's function once for each way through its branches."""

    def __init__(self, traces: list[Trace]) -> None:
        super().__init__(Form.GRAPH, longest=LONGEST_TRACE * len(traces))
        self.fusing = False
        width = max(trace.width for trace in traces)
        self.entries = [self.leaf("input", "time"), *self.inputs(width - 1)]
        #: The names of the symbols that stand for Python's own numbers on this path.
        self.python_values: set[str] = set()
        self.changes_something = False
        #: Every comparison that was made, and for each path the conditions that hold on it.
        self.comparisons: list[Node] = []
        self.ways: list[list[Node]] = []
        self._traces = traces
        self._stand_ins = StandIns(self)
        self._dicts: dict[Any, dict[Any, Any]] = {}
        self._undefined: UntraceableError | None = None
        self._results_for_nan: dict[Any, list[Any] | None] = {}
        #: The state that the calls start in, and the calls that led to it.
        self._start = State()
        self._earlier: list[_Call] | None = None
        #: The same for each state that has been reached.
        self._reached: dict[frozenset[Any], tuple[State, list[_Call]]] = {}
        #: While a line is sought: each frame's last line, and the lines that changed the state.
        self._last_lines: dict[Any, int] = {}
        self._changes: list[tuple[State, UntraceableError]] | None = None

    @property
    def inspects_conditions(self) -> bool:
        """Whether the function could tell a symbol from True or False."""
        return hasattr(self, "_stand_ins") and self._stand_ins.inspects_conditions

    def every_path(self) -> list[list[Any]]:
        """Return each function's results, which choose between those of its paths."""
        # A first call copies what a function reaches through modules, and so shows what it handles.
        for trace in self._traces:
            self._trace = trace
            self._run([])
        results = self._results_from(State(), [])
        self.comparisons = [node for node in self._nodes.values() if node.op in COMPARISONS]
        self._require_no_memory(results)
        self.changes_something = any(self._reached)
        # The graph may be remembered, and must not keep the copies of the user's data alive.
        del self._traces, self._trace, self._stand_ins, self._dicts, self._deliberate
        del self._reached, self._start, self._earlier, self.python_values
        self._undefined = None
        return results

    def is_logging_at(self, index: Node) -> bool:
        """Tell whether the function stores something at a count of its calls, as in a log.

        Any place will do for that, since `Memory` takes each entry of a log to be any number.
        """
        if any(node.op == "input" for node in ancestors([index])):
            return False
        frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
        frame = next(each for each in frames if each.f_builtins is self._stand_ins.builtins)
        return _instruction(frame) == "STORE_SUBSCR"

    def decide(self, condition: Any) -> bool:
        """Take the branch that this path is to take; a new one, as if the condition held."""
        if not isinstance(condition, Node):
            return condition
        if condition.op == "not":
            return not self.decide(condition.operands[0])
        if condition.name not in self._decided:
            depth = len(self._conditions)
            if depth > MOST_PATHS:
                raise self.refusal("how often it loops there depends on the state")
            self._conditions.append(condition)
            self._decided[condition.name] = (
                self._chosen[depth] if depth < len(self._chosen) else True
            )
        return self._decided[condition.name]

    def refusal(self, why: str) -> BaseException:
        """Note a refusal where no handler of the user's can clear it."""
        error = Refusal(why)
        self._faults.append(self._failure(error, traceback.extract_stack()))
        return error

    def before_dividing(self, divisor: Any) -> None:
        """Raise ZeroDivisionError on the path that has it, if the function expects that."""
        if isinstance(divisor, Node) and self._handles_division():
            self.raise_if(divisor == 0, ZeroDivisionError("division by zero"))

    def raise_if(self, condition: Any, error: Exception) -> None:
        """Raise an error that the function would meet on numbers, if it might handle that."""
        if self._stand_ins.has_handlers and condition:
            self._deliberate.append(error)
            raise error

    def _handles_division(self) -> bool:
        return hasattr(self, "_stand_ins") and self._stand_ins.handles_division

    def _require_no_memory(self, results: list[list[Any]]) -> None:
        """Refuse functions that give other results from any state that their calls can leave."""
        tried: set[frozenset[Any]] = {frozenset()}
        while waiting := [key for key in self._reached if key not in tried]:
            tried.add(waiting[0])
            state, calls = self._reached[waiting[0]]
            if len(tried) > MOST_STATES or not self._gives(results, state, calls):
                raise self._memory_in(calls, results)

    def _gives(self, results: list[list[Any]], start: State, earlier: list[_Call] | None) -> bool:
        """Tell whether the functions give the same results from another state."""
        try:
            others = self._results_from(start, earlier)
        except UntraceableError:
            return False
        # The same work on the same symbols gives the very same node.
        pairs = zip(itertools.chain(*results), itertools.chain(*others))
        return all(a is b or (type(a) is float and repr(a) == repr(b)) for a, b in pairs)

    def _memory_in(self, calls: list[_Call], results: list[list[Any]]) -> UntraceableError:
        """Return the refusal of the first line, in some calls, that changes later results."""
        changes = [(State(), self._failure(Refusal(KEEPS_SOMETHING), []))]
        self._changes = changes
        self._earlier = None
        for call in calls:
            self._trace = call.trace
            self._start = call.start
            self._run(call.chosen)
        self._changes = None
        guilty = (refusal for state, refusal in changes if not self._gives(results, state, None))
        return next(guilty, changes[-1][1])

    def _results_from(self, start: State, earlier: list[_Call] | None) -> list[list[Any]]:
        """Explore from a state. If the calls that led to it are given, note the next states."""
        self._start = start
        self._earlier = earlier
        found = []
        for trace in self._traces:
            self._trace = trace
            self._paths = 0
            results = self._explore([])
            if results is None:
                raise self._undefined or UntraceableError(f"{trace.what} is defined nowhere")
            found.append(results)
        return found

    def _explore(self, chosen: list[bool]) -> list[Any] | None:
        """Return the results of the paths that begin with some choices; None if all fail."""
        self._paths += 1
        if self._paths > MOST_PATHS:
            raise UntraceableError(
                f"{self._trace.what} has more than {MOST_PATHS} ways through its branches"
            )
        results = self._run(chosen)
        conditions = self._conditions
        if self._earlier == []:
            self.ways.append([a if self._decided[a.name] else apply("not", a) for a in conditions])
        undefined = [math.nan] * self._trace.size
        for depth in reversed(range(len(chosen), len(conditions))):
            others = self._explore([*chosen, *[True] * (depth - len(chosen)), False])
            if results is not None or others is not None:
                # A branch that raises is undefined, and the function itself then says why.
                pairs = zip(results or undefined, others or undefined)
                results = [where(conditions[depth], a, b) for a, b in pairs]
        return results

    def _run(self, chosen: list[bool]) -> list[Any] | None:
        """Return the results of one path; None if the function means to fail there."""
        self._chosen = chosen
        self._conditions = list[Node]()
        self._decided = dict[str, bool]()
        self._faults = list[UntraceableError]()
        self._deliberate = list[BaseException]()
        results = None
        watcher = sys.gettrace()
        try:
            function = self._stand_ins(self._trace.function)
            arguments = self._arguments()
            self._stand_ins.memory.restore(self._start)
            sys.settrace(self._watch)
            with np.errstate(all="ignore"):
                answer = function(*arguments)
            sys.settrace(watcher)
            results = [real(objects(entry).item()) for entry in objects(answer).flat]
            if len(results) != self._trace.size:
                raise ValueError(f"it gives {len(results)} values in place of {self._trace.size}")
        except TooLong as error:
            raise UntraceableError(f"{self._trace.what} cannot be traced: {error}") from None
        except BaseException as error:
            is_usual = isinstance(error, Exception | Refusal | SystemExit)
            if not is_usual and error not in self._deliberate:
                raise  # it comes from outside the function, as Ctrl-C does
            failure = self._failure(error, traceback.extract_tb(error.__traceback__))
            if isinstance(error, SystemExit) or error in self._deliberate:
                self._undefined = self._undefined or failure
            else:
                self._faults.append(failure)
        finally:
            sys.settrace(watcher)
        if self._is_only_for_nan():
            # Such a path may read a scratch array that no branch has filled, which is no memory.
            path = (id(self._trace), *self._decided.items())
            return self._results_for_nan.setdefault(path, None if self._faults else results)
        if self._faults:
            raise self._faults[0]
        if self._earlier is not None:
            state = self._stand_ins.memory.state(is_first_call=not self._earlier)
            calls = [*self._earlier, _Call(self._trace, self._start, chosen)]
            self._reached.setdefault(frozenset(state.differences), (state, calls))
        return results

    def _arguments(self) -> list[Any]:
        """Return the arguments for a call. A dict is the same one each time, as it is in a run."""
        arguments = self._trace.unpacked(objects(self.entries).view(Symbols))
        self.python_values = {arguments[0].name}
        for k, given in enumerate(arguments):
            if isinstance(given, dict):
                arguments[k] = self._stand_ins(self._dicts.setdefault(_constants(given), given))
                self.python_values |= {a.name for a in given.values() if isinstance(a, Node)}
        return arguments

    def _is_only_for_nan(self) -> bool:
        """Tell whether no finite number gets here, as past ``if x < 1`` and ``elif x >= 1``."""
        failed = {
            (each.op, *(getattr(a, "name", a) for a in each.operands))
            for each in self._conditions
            if each.op in COMPARISONS and not self._decided[each.name]
        }
        for op, a, b in failed:
            if op in ("less", "less_equal") and (a == -math.inf or b == math.inf):
                return True
            if op in ("less", "less_equal") and ("less_equal", b, a) in failed:
                return True
            if op == "equal" and {("less", a, b), ("less", b, a)} <= failed:
                return True
        return False

    def _watch(self, frame: Any, event: str, detail: Any) -> Any:
        """See each exception in the user's code, since a handler there may swallow it."""
        if frame.f_builtins is not self._stand_ins.builtins:
            return None
        frame.f_trace_lines = self._changes is not None
        if self._changes is not None and event in ("line", "return"):
            self._note_line(frame, self._changes)
        if event == "exception":
            _, error, rest = detail
            is_raised_here = rest is not None and rest.tb_next is None
            if is_raised_here and _instruction(frame) == "RAISE_VARARGS":
                self._deliberate.append(error)
            if not (error in self._deliberate or _is_ordinary(error)):
                self._faults.append(self._failure(error, traceback.extract_stack(frame)))
        return self._watch

    def _note_line(self, frame: Any, changes: list[tuple[State, UntraceableError]]) -> None:
        """If the line that a frame has just ended changed the state, add that and its refusal."""
        line = self._last_lines.get(frame)
        self._last_lines[frame] = frame.f_lineno
        state = self._stand_ins.memory.state(is_first_call=True)
        if line is not None and state.differences != changes[-1][0].differences:
            ended = traceback.FrameSummary(frame.f_code.co_filename, line, frame.f_code.co_name)
            stack = [*traceback.extract_stack(frame)[:-1], ended]
            changes.append((state, self._failure(Refusal(KEEPS_SOMETHING), stack)))

    def _failure(self, error: BaseException, frames: Any) -> UntraceableError:
        users_frames = [frame for frame in frames if frame.filename in self._stand_ins.files]
        users_frames = [
            frame for frame in users_frames if not frame.filename.startswith(_OWN_FOLDER)
        ]
        not_installed = [frame for frame in users_frames if not is_installed(frame.filename)]
        users_frames = not_installed or users_frames
        place = ""
        if users_frames:
            last = users_frames[-1]
            place = f" at line {last.lineno} of {Path(last.filename).name}, `{last.line}`"
        return UntraceableError(f"{self._trace.what} cannot be traced{place}: {error!s:.200}")


def differs(traced: Array, true: Array, typical: Array | None = None) -> Array:
    """Mark where a trace's rows of values are not the function's. Undefined in both is the same.

    ``typical`` is the size of each column; by default, that of its largest value.
    """
    defined = np.isfinite(true)
    size = np.where(defined, abs(true), 0)
    typical = size.max(axis=0) if typical is None else typical
    with np.errstate(invalid="ignore"):
        tolerance = AGREEMENT * (size + LEAST_SHARE * typical) + ROUND_OFF
        close = abs(traced - true) <= tolerance
    # Where a function raises, all its values are undefined, and one such value stops a step.
    both_fail: Any = ~defined.any(axis=1) & ~np.isfinite(traced).all(axis=1)
    return np.where(defined, ~close, np.isfinite(traced)) & ~both_fail[:, None]


def _is_ordinary(error: BaseException) -> bool:
    if isinstance(error, AttributeError):
        return not isinstance(error.obj, Node | np.ndarray)
    return isinstance(error, (*_ORDINARY, SystemExit))


def _instruction(frame: Any) -> str:
    """Return the name of the bytecode instruction that a frame is at."""
    return dis.opname[frame.f_code.co_code[frame.f_lasti]]


def _constants(params: dict[Any, Any]) -> tuple[Any, ...]:
    """Return what two dicts have in common if a trace cannot tell them apart."""
    return tuple(
        (key, None if isinstance(value, Node | Symbols) else id(value))
        for key, value in params.items()
    )


def _symbolic_keys(params: dict[Any, Any]) -> list[Any]:
    return [key for key, value in params.items() if isinstance(value, Node | Symbols)]
