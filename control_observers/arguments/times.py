"""Convert time stamps (numbers, dates, durations or text) to seconds that increase."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
from control import ControlDimension

from ..errors import warn
from ..numerics.dense import Array
from .logs import as_floats, is_blank

TIME_ADVICE = " Convert dates with pandas.to_datetime, and times of day with pandas.to_timedelta."
#: Stamps since 1970 for the years 1990 to 2100 lie between these, in seconds.
EPOCH = (6.3e8, 4.1e9)
UNITS = {"milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
#: Stamps are too coarse if their last digit is more than this share of a step.
COARSE = 0.01
SECONDS_PER_DAY = 86_400
#: Where counters roll over: at a power of two, or after the seconds of a GPS week or of a day.
ROLLOVERS = [*(2.0**bits for bits in (8, 16, 24, 31, 32)), 7 * SECONDS_PER_DAY, SECONDS_PER_DAY]
#: The factors by which a counter's stamps may have been converted to another unit.
ROLLOVER_SCALES = (1, 1e-3, 1e-6, 1e3)
#: A clock has started again, as against rows being out of order, if at least this share of the
#: steps go forwards and the time falls by at least this many typical steps.
RESTART_FORWARD_SHARE = 0.75
RESTART_FALL = 20

_TIME = r"(\d\d?):(\d\d)(?::(\d\d)([.,]\d+)?)?"
_ISO_DATE = re.compile(
    rf"(\d{{4}})[-/](\d\d?)[-/](\d\d?)(?:[T ]+{_TIME})? *(Z|UTC|[-+]\d\d(?::?\d\d)?)?"
)
_OTHER_DATE = re.compile(r"\d\d?([-/.])\d\d?\1\d\d(\d\d)?\b.*")
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d):(\d\d)([.,]\d+)?")


class Clock(NamedTuple):
    """A log's times, without those rows that have none."""

    times: Array
    #: Marks the rows that have a time; None if all do.
    valid_rows: Array | None
    dates: Any  #: None, unless the stamps were dates


def as_times(value: Any) -> Array:
    """Return times that increase. Dates become seconds."""
    clock = as_clock(value, repeats=False)
    if clock.valid_rows is not None:
        raise missing_time(int(clock.valid_rows.argmin()))
    return clock.times


def as_clock(value: Any, repeats: bool) -> Clock:
    """Return times that increase, or with ``repeats`` never fall."""
    has_zone = hasattr(getattr(value, "dtype", None), "tz")
    stamps = value.to_numpy("datetime64[ns]") if has_zone else np.asarray(value)
    if stamps.ndim == 2 and 1 in stamps.shape:
        stamps = stamps.ravel()
    if stamps.ndim != 1 or stamps.size == 0:
        raise ControlDimension(f"timepts must be a list of times, but has shape {stamps.shape}.")
    if stamps.dtype.kind in "OUS":
        has_time = np.array([not is_blank(stamp) for stamp in stamps])
    else:
        has_time = stamps == stamps  # false for NaN and NaT
    if np.ma.isMaskedArray(value):
        has_time &= ~np.ma.getmaskarray(value).ravel()
    if not has_time.any():
        raise missing_time(0)
    valid_rows = None
    if not has_time.all():
        valid_rows = has_time
        stamps = stamps[has_time]

    parsed = _from_text(stamps) if isinstance(stamps[0], str) else stamps
    times = as_floats(_seconds(parsed), "timepts", hint=TIME_ADVICE)
    if not np.isfinite(times).all():
        raise missing_time(np.flatnonzero(has_time)[np.isfinite(times).argmin()])
    _require_increasing(times, stamps, has_time, repeats)

    dates = None
    if has_zone:
        dates = getattr(value, "array", value)[has_time]
    elif (
        parsed.dtype.kind == "M"
        or isinstance(parsed[0], datetime.date)
        or hasattr(parsed[0], "start_time")
    ):
        dates = parsed.copy()
    return Clock(times, valid_rows, dates)


def missing_time(index: int) -> ValueError:
    """Return the error for a row that needs a time."""
    return ValueError(f"timepts is missing or infinite at index {index}.")


def unit_advice(times: Array) -> str:
    """Return advice for stamps that look like a count since 1970 in less than seconds; or none."""
    for unit, scale in UNITS.items():
        if EPOCH[0] <= times[0] / scale <= EPOCH[1]:
            return (
                f"timepts looks like {unit} since 1970, but is taken as seconds. Subtract the "
                f"first stamp, and divide by {scale:.0e}."
            )
    return ""


def _require_increasing(times: Array, stamps: Array, has_time: Array, repeats: bool) -> None:
    coarseness = _coarseness(times, stamps)
    wrong = times[1:] < times[:-1] if repeats else times[1:] <= times[:-1]
    if not wrong.any():
        if coarseness:
            warn(coarseness)
        return
    k = int(wrong.argmax()) + 1
    if times[k] == times[k - 1]:
        fault = "repeats"
        advice = (
            coarseness or "Merge the rows that share a time; kalman_response takes them in turn."
        )
    else:
        fault = "goes back"
        advice = _advice_on_going_back(times, k)
    raise ValueError(
        f"timepts must increase, but {fault} at index {np.flatnonzero(has_time)[k]}: {stamps[k]} "
        f"follows {stamps[k - 1]}. {advice}"
    )


def _coarseness(times: Array, stamps: Array) -> str:
    """Return a message if stamps in single precision cannot resolve their steps; else nothing."""
    if stamps.dtype.kind != "f" or stamps.dtype.itemsize > 4 or len(times) < 2:
        return ""
    digit = float(np.spacing(abs(stamps).max()))
    step = np.ptp(times) / (len(times) - 1)
    steps = np.diff(times)
    if digit <= COARSE * step or steps.min() == steps.max() > 0:
        return ""
    return (
        f"timepts is {stamps.dtype}, which is too coarse: it resolves only {digit:.3g} there, and "
        f"the mean step is {step:.3g}. Read the stamps as float64, or count from the log's start."
    )


def _advice_on_going_back(times: Array, k: int) -> str:
    """Sorting mends rows that are out of order, and scrambles a clock that started again."""
    steps = np.diff(times)
    forwards = steps[steps > 0]
    fall = times[k - 1] - times[k]
    mostly_increases = len(forwards) >= RESTART_FORWARD_SHARE * len(steps)
    if not mostly_increases or fall < RESTART_FALL * np.median(forwards):
        return "Sort the log by time."
    for period in (count * scale for count in ROLLOVERS for scale in ROLLOVER_SCALES):
        # A counter that rolls over falls by its period, less one ordinary step.
        if 0 <= period - fall <= 2 * forwards.max() < period / 2 and abs(times).max() <= period:
            return (
                f"It looks like a counter that rolls over at {period:.10g}. Undo that with "
                f"np.unwrap(np.asarray(timepts, float), period={period:.10g})."
            )
    return (
        "If its clock rolled over or started again there, add the time that was lost, or split the "
        "log. Sort it by time only if its rows are out of order."
    )


def _from_text(stamps: Array) -> Array:
    """Read dates and times of day that can be read in only one way; leave anything else."""
    texts = [str(stamp).strip() for stamp in stamps]
    if _OTHER_DATE.fullmatch(texts[0]):
        raise ValueError(
            f"timepts has the text {texts[0]!r}, which does not say whether the day or the month "
            "comes first. Convert it with pandas.to_datetime(..., format=...)."
        )
    pattern = _ISO_DATE if _ISO_DATE.fullmatch(texts[0]) else _TIME_OF_DAY
    if not pattern.fullmatch(texts[0]):
        return stamps
    parsed = np.empty(len(texts), object)
    for index, text in enumerate(texts):
        try:
            parsed[index] = _read(pattern.fullmatch(text))
            parsed[index] < parsed[0]  # noqa: B015 (this fails if only one of them has a time zone)
        except (TypeError, ValueError):
            raise ValueError(
                f"timepts has the text {text!r} at index {index}, which is no time of the kind of "
                f"{texts[0]!r}.{TIME_ADVICE}"
            ) from None
    return parsed


def _read(match: re.Match[str] | None) -> datetime.datetime | datetime.time:
    if match is None:
        raise ValueError
    fields = match.groups()
    zone = None
    if match.re is _ISO_DATE:
        zone = fields[-1]
        fields = fields[:-1]
    integers = [int(field or 0) for field in fields[:-1]]
    microseconds = min(round(1e6 * float((fields[-1] or "0").replace(",", "."))), 999_999)
    if match.re is _TIME_OF_DAY:
        return datetime.time(*integers, microseconds)  # type: ignore[arg-type, call-arg]
    tzinfo = None
    if zone:
        digits = re.sub(r"\D", "", zone).ljust(4, "0")
        offset = datetime.timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
        tzinfo = datetime.timezone(-offset if zone[0] == "-" else offset)
    return datetime.datetime(*integers, microseconds, tzinfo=tzinfo)  # type: ignore[arg-type, misc]


def _seconds(array: Array) -> Array:
    """Convert dates and durations; leave anything else as it is."""
    if array.dtype.kind == "O" and hasattr(array[0], "start_time"):  # pandas' periods
        array = np.array([getattr(stamp, "start_time", stamp).to_datetime64() for stamp in array])
    if array.dtype.kind == "O" and isinstance(array[0], datetime.time):
        return _seconds_of_day(array)
    if array.dtype.kind in "mM" and np.datetime_data(array.dtype)[0] in "YM":
        array = array.astype(f"{array.dtype.kind}8[s]")
    if array.dtype.kind == "M":
        array = array - array[0]
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "s")
    if array.dtype.kind == "O" and isinstance(array[0], datetime.date | datetime.timedelta):
        return np.array([_seconds_between(array[0], item) for item in array])
    return array


def _seconds_of_day(array: Array) -> Array:
    """Return the seconds since the first time of day. A fall of over 12 hours passes midnight."""
    seconds = np.array(
        [
            3600 * stamp.hour + 60 * stamp.minute + stamp.second + stamp.microsecond / 1e6
            if isinstance(stamp, datetime.time)
            else np.nan
            for stamp in array
        ]
    )
    passes_midnight = np.diff(seconds, prepend=seconds[0]) < -SECONDS_PER_DAY / 2
    return seconds - seconds[0] + SECONDS_PER_DAY * np.cumsum(passes_midnight)


def _seconds_between(first: Any, item: Any) -> float:
    if not isinstance(item, datetime.date | datetime.timedelta) or item != item:
        return np.nan
    if isinstance(item, datetime.timedelta):
        return item.total_seconds()
    if getattr(first, "tzinfo", None) is not None:
        # Python subtracts dates in one time zone by the wall clock, across daylight saving too.
        first = first.astimezone(datetime.timezone.utc)
    return (item - first).total_seconds()
