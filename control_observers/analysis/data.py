"""A measured frequency response as the true plant: its checks, and what is said of its verdict."""

import math

import control as ct
import numpy as np

from ..display.text import listing, plural
from ..errors import warn
from ..model.systems import Matrices, Timebase, seconds_per_step, timebase
from ..numerics.frequency.measured import Measured, MeasuredPlant

#: Fewer frequencies than this give no slope at the start, and so no verdict.
FEWEST_FREQUENCIES = 4
#: Frequencies that differ by less than this fraction are the same, and their values are averaged.
SAME_FREQUENCY = 1e-9
#: A value at zero frequency is taken at this fraction of the next, where an integrator is finite.
ZERO_FREQUENCY = 1e-4
#: A warning names at most this many intervals.
MOST_NAMED = 4


def as_measured_plant(
    data: ct.FrequencyResponseData,
    inputs: list[int],
    sensors: list[int],
    dt: Timebase,
    delay: float,
    model: Matrices | None,
) -> MeasuredPlant:
    """Check the response between some inputs and sensors, for a loop with the timebase ``dt``."""
    omega = np.array(data.omega, float).ravel()
    values = np.array(data.frdata, complex)[sensors][:, inputs].transpose(2, 0, 1)
    is_valid = np.isfinite(omega) & np.isfinite(values).all(axis=(1, 2))
    if not is_valid.all():
        warn(
            f"sys is NaN or infinite at {np.count_nonzero(~is_valid)} of its {len(omega)} "
            "frequencies, which are left out."
        )
    if (omega[is_valid] < 0).any():
        raise ValueError("sys has negative frequencies. Give those from zero up, in rad/s.")
    order = np.flatnonzero(is_valid)[np.argsort(omega[is_valid])]
    omega = omega[order]
    starts = np.flatnonzero(np.diff(omega, prepend=-math.inf) > SAME_FREQUENCY * omega)
    step = seconds_per_step(dt)
    usable = np.count_nonzero(omega[starts] * step <= (math.pi if dt else math.inf))
    if usable < FEWEST_FREQUENCIES:
        raise ValueError(
            f"sys has values at only {usable} frequencies{' below Nyquist' * bool(dt)}, and at "
            f"least {FEWEST_FREQUENCIES} are needed."
        )
    counts = np.diff(starts, append=len(omega))
    values = np.add.reduceat(values[order], starts) / counts[:, None, None]
    frequencies = omega[starts] * step
    has_dc = bool(frequencies[0] == 0)
    if has_dc:
        frequencies[0] = ZERO_FREQUENCY * frequencies[1]

    is_held = bool(dt) and not timebase(data)
    samples = delay / step
    if dt and not is_held and not math.isclose(samples, round(samples)):
        raise ValueError(
            f"delay={delay:g} is {samples:.4g} samples, and a discrete plant has no values between "
            "its samples. Pass the continuous plant."
        )
    return MeasuredPlant(frequencies, values, bool(dt), is_held, samples, has_dc, model)


def assumption(plant: MeasuredPlant, loop: Measured, dt: Timebase) -> str:
    """Say what the verdict rests on."""
    count = loop.assumed_unstable
    poles = plural(count, "unstable pole") if count else "no unstable poles"
    source = "" if plant.model is None else ", as the observer's model has"
    return (
        f"Stability is by the Nyquist criterion, and assumes that the plant has {poles}{source}. "
        f"It and the margins hold for the data given, {_interval(plant.band[[0, -1]], dt)}: a mode "
        "or a limit beyond or between those frequencies is not seen."
    )


def doubts(plant: MeasuredPlant, loop: Measured, has_lower_limit: bool, dt: Timebase) -> list[str]:
    """Return a warning for each way in which the data may not bear out the verdict."""
    coarse, last_gain, starts_too_high, lacks_unstable_poles, leads = loop.doubts
    first, last = (_frequency(each, dt) for each in plant.band[[0, -1]])
    messages = []
    if len(coarse):
        messages.append(
            "The data are too coarse for a sure verdict: the plant's phase jumps "
            f"{listing((_interval(pair, dt) for pair in coarse), MOST_NAMED)}, and a resonance "
            "there may be higher than it looks. Measure more frequencies there."
        )
    if last_gain is not None:
        messages.append(
            f"The data are too short for a verdict: at their end, {last}, the loop gain is still "
            f"{last_gain:.3g}. Measure up to where it is well below 1."
        )
    if starts_too_high:
        messages.append(
            f"The data are too short for a verdict: they start at {first}, and the loop may cross "
            "over or turn round -1 below that. Measure lower frequencies."
        )
    elif lacks_unstable_poles:
        messages.append(
            "The loop circles -1 as it could only if the plant had more unstable poles than the "
            f"{loop.assumed_unstable} assumed, so there is no verdict. Analyse a model of the "
            "plant, or an observer that was designed on one with those poles."
        )
    elif leads:
        messages.append(
            "The plant's phase lags less than its gain allows, so the verdict may be wrong. Either "
            f"it has more unstable poles than the {loop.assumed_unstable} assumed, or the phase "
            "of the data is missing or has the wrong sign."
        )
    elif loop.stable and loop.assumed_unstable and not has_lower_limit:
        messages.append(
            f"An unstable plant has a lower gain limit, but the data are too short for it: it lies "
            f"below {first}. Add lower frequencies, or the value at zero."
        )
    return messages


def _interval(pair: np.ndarray, dt: Timebase) -> str:
    return f"from {pair[0] / seconds_per_step(dt):.4g} to {_frequency(pair[1], dt)}"


def _frequency(frequency: float, dt: Timebase) -> str:
    return f"{frequency / seconds_per_step(dt):.4g} {'rad/sample' if dt is True else 'rad/s'}"
