"""What an observer costs the loop: its margins beside those of state feedback."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from control import ControlPlot, FrequencyResponseData, InputOutputSystem, StateSpace
from numpy.typing import ArrayLike

from ..arguments.values import as_choice
from ..controller.nominal import warn_if_rounding_loses_the_loop
from ..controller.system import Controller
from ..display import loop_plots as plots
from ..display.text import Table, listing
from ..errors import warn
from ..loop.assembly import Loop
from ..model.systems import Matrices, Timebase, require_name, seconds_per_step, state_space
from ..numerics.dense import Array, eigenvalues
from ..numerics.frequency.measured import Measured, MeasuredPlant
from ..numerics.interconnection import balanced, selected
from ..observer.linear import Observer
from . import data
from .arguments import Design, checked_loop
from .curves import Case, gang_curves, loop_curves
from .linear_loop import LinearLoop
from .margins import Margins, margin_tables, measure_margins
from .state_feedback import state_feedback_of

WITH_OBSERVER = "with observer"
COMPENSATOR = "compensator"
UNCONFIRMED = (
    "The margins could not be confirmed: the poles of the closed loop are too sensitive for double "
    "precision. Use a smaller gain, or a slower observer."
)
#: Pade's model of a delay is right up to this many times the highest frequency of a margin.
PADE_REACH = 2.0


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LoopAnalysis(Margins):
    """The result of `loop_analysis`: the attributes of `Margins`, and those below.

    ``P`` is the plant and ``C`` the controller. Each system is a `StateSpace`, with Pade's model of
    a continuous delay; or a `FrequencyResponseData`, if the plant was one. ``S`` is taken at the
    break.

    Attributes
    ----------
    point : object
        In a `LoopSweep`, the point that this analysis belongs to; else None.
    """

    point: Any = None
    _loop: LinearLoop
    _at: str
    _label: str
    #: What the verdict rests on, if that is not the poles.
    _assumption: str = ""
    #: What was to be said of it; a sweep's workers cannot say it themselves.
    _warnings: tuple[str, ...] = ()
    #: How many of the loop's sensors are the plant's own, if state feedback has added any.
    _own_sensors: int | None = None

    @cached_property
    def loop_transfer(self) -> StateSpace | FrequencyResponseData:
        """The open loop ``L``."""
        return self._open_loop(None)

    @cached_property
    def sensitivity(self) -> StateSpace | FrequencyResponseData:
        """``S = (I + L)^-1``."""
        return self._closed_map(self._signals, self._signals, 1, plus_identity=True)

    @cached_property
    def complementary_sensitivity(self) -> StateSpace | FrequencyResponseData:
        """``I - S``."""
        return self._closed_map(self._signals, self._signals, -1)

    @cached_property
    def load_sensitivity(self) -> StateSpace | FrequencyResponseData:
        """``(I + P C)^-1 P``, from a load at the input to the sensors."""
        return self._closed_map(self._loop.outputs[: self._own_sensors], self._loop.inputs, 1)

    @cached_property
    def noise_sensitivity(self) -> StateSpace | FrequencyResponseData:
        """``(I + C P)^-1 C``, from sensor noise to ``-u``."""
        return self._closed_map(self._loop.inputs, self._loop.outputs, -1, prefix="minus_")

    @cached_property
    def state_feedback(self) -> LoopAnalysis | None:
        """The same with ``x`` measured, broken at the input. Its noise is on ``[y, x]``.

        Where the true plant's states are not known to be the model's, it is for the model and is
        labelled so. Beside a predictor it has no delay, and beside a system ``K`` it is that system
        without the observer. It is None for a compensator, and if a delay cannot be applied to the
        model.
        """
        if self._label != WITH_OBSERVER or (found := state_feedback_of(self._loop)) is None:
            return None
        at = self._at if self._at in self._loop.actuators else "input"
        result = said(analyse(found[0], at))
        return replace(result, _label=found[1], _own_sensors=len(self._loop.sensors))

    def plot(
        self,
        kind: str = "loop",
        *,
        omega: ArrayLike | None = None,
        dB: bool | None = None,
        Hz: bool | None = None,
        deg: bool | None = None,
        ax: Any = None,
        **options: Any,
    ) -> ControlPlot:
        """Draw the loop with and without the observer.

        Parameters
        ----------
        kind : {'loop', 'bode', 'nyquist', 'gang_of_four', 'poles'}, optional
            'loop' is the loop gain beside the Nyquist curve. 'poles' tells the controller's
            poles from the observer's.
        omega : array_like, optional
            The frequencies in rad/s, or a list of the lowest and the highest.
        dB, Hz, deg : bool, optional
            Whether the axes are in decibels, in hertz and in degrees. The defaults are
            python-control's, such as ``control.config.defaults['freqplot.dB']``.
        ax : Axes or array of Axes, optional
            One for each panel; a single one gets the first panel alone.
        options : optional
            ``title``, and keywords for the lines, as in python-control's plots.

        Returns
        -------
        control.ControlPlot
        """
        as_choice(kind, "kind", (*plots.LOOP_PANELS, "gang_of_four", "poles"))
        units = plots.Units.of(dB, Hz, deg, self._dt is True)
        alarm = "" if self.stable else "UNSTABLE LOOP"
        if kind == "poles":
            return plots.pole_plot(self._pole_groups(), bool(self._dt), alarm, ax, options)
        cases = {name: analysis._case() for name, analysis in self._columns().items()}
        if kind == "gang_of_four":
            curves = gang_curves(cases, omega, units)._replace(alarm=alarm)
            return plots.gang_of_four_plot(curves, ax, options)
        curves = loop_curves(cases, omega, units)._replace(marks=self._marks(), alarm=alarm)
        return plots.loop_plot(curves, kind, ax, options)

    def __getstate__(self) -> dict[str, Any]:
        # A StateSpace cannot be pickled, and is made again when it is asked for.
        return {key: item for key, item in vars(self).items() if key in self.__dataclass_fields__}

    @property
    def _signals(self) -> list[int]:
        return self._loop.broken_at(self._at)

    def _case(self) -> Case:
        is_reference = self._own_sensors is not None
        frequencies = [limit.frequency for limit in self._limits if limit.frequency]
        return Case(self._loop, self._signals, frequencies, self._own_sensors, is_reference)

    def _columns(self) -> dict[str, LoopAnalysis]:
        return {case._label: case for case in (self, self.state_feedback) if case}

    @cached_property
    def _delay_reach(self) -> float:
        """The frequency up to which a model of the delay must be right."""
        if self._dt or not self._loop.delay:
            return 0.0
        limits = [limit for loop in (self, *self.loops.values()) for limit in loop._limits]
        frequencies = [limit.frequency or 0.0 for limit in limits if limit.frequency != np.inf]
        return PADE_REACH * max(self._loop.last_crossover(), *frequencies)

    @cached_property
    def _closed(self) -> Matrices:
        return self._loop.closed_matrices(self._delay_reach)

    def _open_loop(self, name: str | None) -> StateSpace | FrequencyResponseData:
        loop = self._loop
        labels = [loop.labels[k] for k in self._signals]
        if isinstance(loop.plant, MeasuredPlant):
            values = loop.open_along(self._signals, loop.plant.band)
            return _response_data(loop, values, labels, labels, name)
        return open_loop(loop, self._signals, self._delay_reach, name)

    def _closed_map(
        self,
        outputs: list[int],
        inputs: list[int],
        sign: int,
        plus_identity: bool = False,
        prefix: str = "",
    ) -> StateSpace | FrequencyResponseData:
        """Return a part of the closed loop ``H``, times a sign."""
        loop = self._loop
        input_labels = [loop.labels[k] for k in inputs]
        output_labels = [prefix + loop.labels[k] for k in outputs]
        identity = plus_identity * np.eye(len(outputs), len(inputs))
        if isinstance(loop.plant, MeasuredPlant):
            values = sign * loop.closed_along(loop.plant.band)[:, outputs][:, :, inputs] + identity
            return _response_data(loop, values, input_labels, output_labels, None)
        A, B, C, D = balanced(selected(self._closed, outputs, inputs, sign))
        return _system((A, B, C, D + identity), loop.dt, input_labels, output_labels)

    def _pole_groups(self) -> dict[str, Array]:
        if isinstance(self._loop.plant, MeasuredPlant):
            raise ValueError("A measured response has no poles to draw. Choose another kind.")
        groups = {"closed loop": eigenvalues(self._closed[0])}
        if isinstance(self._loop.controller, Loop):
            feedback = self.state_feedback
            groups["controller"] = eigenvalues((feedback or self)._closed[0])
            groups["observer"] = eigenvalues(self._loop.controller.equations.F)
        return groups

    def _place(self) -> str:
        """Say where the loop is broken."""
        if self._at in ("input", "output"):
            return f"at the plant's {self._at}"
        others = ", with the other loops closed" if len(self._loop.labels) > 2 else ""
        return f"at {self._at!r}{others}"

    def _omission(self) -> str:
        left_out = getattr(self._loop.controller, "left_out", ())
        if not left_out or isinstance(self._loop.plant, MeasuredPlant):
            return self._free_note()
        return f" (left out as a disturbance: {listing(map(repr, left_out))}){self._free_note()}"

    def _free_note(self) -> str:
        free = listing(map(repr, self._loop.free)) if self._loop.split else ""
        return f" (left out as free to drift: {free})" if free else ""

    def _tables(self) -> list[Table]:
        note = ""
        if self.state_feedback is not None and self.state_feedback._at != self._at:
            note = " (state feedback: input)"
        elif self.state_feedback is None and self._label == WITH_OBSERVER:
            note = " (no state feedback: the states of sys are not known to be the model's)"
        verdict = "Margins" if self.stable else "The loop is UNSTABLE. No margins"
        title = f"{verdict} {self._place()}{note}{self._omission()}"
        *tables, last = margin_tables(title, dict(self._columns()))
        return [*tables, replace(last, notes=[self._assumption] * bool(self._assumption))]


def loop_analysis(
    sys: InputOutputSystem,
    observer: Observer | Controller | InputOutputSystem,
    K: ArrayLike | None = None,
    *,
    at: str = "input",
    integral_action: Any = None,
    delay: float | None = None,
    operating_point: Any = None,
) -> LoopAnalysis:
    """Measure the gain, phase, delay and disk margins with an observer, and with state feedback.

    The separation principle keeps the poles of state feedback, but not its margins: an LQG loop
    can be arbitrarily close to instability.

    Actuator limits are left out. So are the states of `sys` that `add_disturbance_model` added, or
    that are labelled and placed like those, unless they grow exponentially; the result names them.
    So is a free integrator on which neither a `servo_controller`'s law nor what it tracks depends,
    such as the angle of a shaft under speed control.

    Parameters
    ----------
    sys : StateSpace, TransferFunction, NonlinearIOSystem or FrequencyResponseData
        The true plant, which may differ from the observer's model. A nonlinear one is linearised
        at the operating point. For a measured response, stability is by the Nyquist criterion,
        with as many unstable poles as the observer's model has, or under a compensator none.
    observer : Observer, Controller, StateSpace or TransferFunction
        Any linear observer, with `K`; or a `servo_controller` of one, taken within its limits. Or
        any linear compensator with ``u = -C y``, as ``control.feedback(sys, C)`` takes it.
    K : array_like
        The state feedback gain.
    at : str, optional
        Where the loop is broken: at the plant's 'input' or 'output', or at the one actuator or
        sensor with this label, with the other loops closed.
    integral_action : bool or list, optional
        The outputs to integrate, or True for every sensor; see `combine_with_feedback`.
    delay : float, optional
        The seconds from reading the sensors to applying the input. Margins and stability are
        those of the exact delay. By default, the delay that the controller compensates, or none.
    operating_point : OperatingPoint or tuple, optional
        Where a nonlinear plant is linearised, as from `control.find_operating_point`. A
        `servo_controller` has its own.

    Returns
    -------
    LoopAnalysis
        It prints as a table, and has ``plot``.

    Warns
    -----
    ObserverWarning
        If measured data are too coarse or too short for a verdict, or a nonlinear plant is
        linearised at a point that the design may not have been made for.

    See Also
    --------
    loop_sweep : The margins over a range of plants, or of several designs side by side.
    loop_transfer : The open loop as a system, for python-control's own plots.
    loop_recovery : Recover the margins of state feedback (LQG/LTR).
    loop_response : Simulate the loop in time.

    Examples
    --------
    >>> plant = ct.ss([[1, 1], [0, 1]], [[0], [1]], [[1, 0]], 0)
    >>> observer = co.full_order_observer(plant, gain=[10, 10])
    >>> np.round(co.loop_analysis(plant, observer, [10, 10]).gain_limits, 4)
    array([0.9297, 1.01  ])
    """
    loop = checked_loop(sys, Design(observer, K, integral_action, delay, operating_point))
    return said(analyse(loop, at))


def loop_transfer(
    sys: InputOutputSystem,
    observer: Observer | Controller | InputOutputSystem,
    K: ArrayLike | None = None,
    *,
    at: str = "input",
    integral_action: Any = None,
    delay: float | None = None,
    operating_point: Any = None,
    name: str | None = None,
) -> StateSpace | FrequencyResponseData:
    """Return the loop transfer function (the open loop, or return ratio) of a plant and controller.

    With the plant ``P`` and the compensator ``C`` of `observer_controller`, so that
    ``u = -C y``, it is::

        C(s) P(s)      with the loop broken at the plant's input
        P(s) C(s)      with the loop broken at its sensors

    Use it for Bode and Nyquist plots, and for the sensitivity functions. Its margins are not
    those of the state feedback alone: an LQG loop does not inherit the margins of LQR.

    Parameters
    ----------
    sys, observer, K : systems and array_like
        The plant and the controller, as in `loop_analysis`.
    at, integral_action, delay, operating_point : optional
        As in `loop_analysis`.
    name : str, optional
        The name of the system.

    Returns
    -------
    StateSpace or FrequencyResponseData
        For negative feedback, as `control.nyquist_plot` and `control.disk_margins` expect. Its
        states are scaled for accuracy. A continuous delay is Pade's model, whose phase is right to
        0.01 degrees up to twice the frequency of any margin. It is data if `sys` is.

    Warns
    -----
    ObserverWarning
        If the compensator's gains are so large that rounding its matrices loses the loop.

    See Also
    --------
    loop_analysis : The gain, phase and disk margins of this loop.
    loop_recovery : Loop transfer recovery (LTR) of the margins of state feedback.
    observer_controller : The compensator alone.
    combine_with_feedback : The closed loop.

    References
    ----------
    J. C. Doyle, "Guaranteed margins for LQG regulators", IEEE Transactions on Automatic Control
    23(4), 1978, pp. 756-757.
    """
    require_name(name)
    design = Design(observer, K, integral_action, delay, operating_point)
    loop = checked_loop(sys, design, with_disturbances=True)
    if isinstance(loop.plant, MeasuredPlant):
        return analyse(loop, at)._open_loop(name)
    reach = 0.0
    if loop.delay and not loop.dt:  # the margins say how good its model must be
        loop_undisturbed = loop
        if isinstance(loop.controller, Loop):
            loop_undisturbed = LinearLoop.of(loop.controller.undisturbed(), loop.delay)
        reach = analyse(loop_undisturbed, at)._delay_reach
    return open_loop(loop, loop.broken_at(at), reach, name)


def analyse(loop: LinearLoop, at: str) -> LoopAnalysis:
    """Measure a checked loop. Its warnings are kept in the result, for `said`."""
    signals = loop.broken_at(at)
    complementary = loop.complementary(signals)
    labels = [loop.labels[k] for k in signals]
    margins, is_confirmed = measure_margins(complementary, labels, loop.dt)
    warnings = [] if is_confirmed else [UNCONFIRMED]
    assumption = ""
    if isinstance(complementary, Measured) and isinstance(loop.plant, MeasuredPlant):
        has_lower_limit = margins.gain_limit_frequencies[0] is not None or at in loop.labels
        warnings += data.doubts(loop.plant, complementary, has_lower_limit, loop.dt)
        assumption = data.assumption(loop.plant, complementary, loop.dt)
    return LoopAnalysis(
        **vars(margins),
        _loop=loop,
        _at=at,
        _label=WITH_OBSERVER if isinstance(loop.controller, Loop) else COMPENSATOR,
        _assumption=assumption,
        _warnings=tuple(warnings),
    )


def said(analysis: LoopAnalysis) -> LoopAnalysis:
    """Return an analysis, once its warnings are given."""
    for message in analysis._warnings:
        warn(message)
    return analysis


def open_loop(loop: LinearLoop, signals: list[int], reach: float, name: str | None) -> StateSpace:
    """Return ``L`` as a system, with a model of any delay that is right up to a frequency."""
    if isinstance(parts := loop.controller, Loop):
        warn_if_rounding_loses_the_loop(parts.model, parts.equations, parts.law)
    labels = [loop.labels[k] for k in signals]
    matrices = balanced(loop.open_matrices(signals, reach))
    return state_space(matrices, loop.dt, name=name, inputs=labels, outputs=labels)


def _response_data(
    loop: LinearLoop, values: Array, inputs: list[str], outputs: list[str], name: str | None
) -> FrequencyResponseData:
    assert isinstance(loop.plant, MeasuredPlant)
    omega = loop.plant.band / seconds_per_step(loop.dt)
    names = {"inputs": inputs, "outputs": outputs, "name": name}
    data = FrequencyResponseData(values.transpose(1, 2, 0), omega, dt=loop.dt, smooth=True, **names)
    data.sysname = data.name  # for the title of python-control's plots
    return data


def _system(matrices: Matrices, dt: Timebase, inputs: Any, outputs: Any) -> StateSpace:
    return state_space(matrices, dt, inputs=inputs, outputs=outputs)
