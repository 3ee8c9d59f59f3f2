"""`loop_response`, and its result."""

from __future__ import annotations

from typing import Any

import numpy as np
from control import ControlPlot, InputOutputSystem, TimeResponseData
from numpy.typing import ArrayLike

from ...arguments.logs import as_history, column_names
from ...arguments.times import as_times
from ...arguments.values import as_indices, as_vector, initial_estimate_argument
from ...controller.scheduled import ScheduledStep
from ...controller.system import Controller
from ...display.canvas import has_axes_for
from ...display.selection import Group, omission_note, select
from ...display.text import Report, Table, history_table
from ...display.time_plots import LoopSeries, loop_response_plot
from ...model.operating_point import OperatingPoint
from ...model.plant import LinearModel
from ...model.systems import time_unit
from ...numerics.angles import wrapped
from ...numerics.dense import Array
from ...observer.linear import sampling_advice
from ...observer.parts import state_names
from ..feedback import Feedback
from ..ports import Ports
from ..setup import Setup, set_up
from .linear import simulate_linear
from .nonlinear import simulate_nonlinear
from .timeline import Drive

#: A plot on the user's own axes has panels for up to this many outputs, actuators and states each.
MAX_SIGNALS_ON_GIVEN_AXES = 8


def loop_response(
    sys: InputOutputSystem,
    controller: Controller,
    timepts: ArrayLike,
    reference: Any = 0,
    inputs: Any = None,
    *,
    x0: ArrayLike | None = None,
    initial_estimate: ArrayLike | None = None,
    u0: ArrayLike | None = None,
    sensor_noise: Any = None,
    delay: float | None = None,
    xhat0: ArrayLike | None = None,
) -> LoopResponse:
    """Simulate the closed loop of a controller and a plant, between the samples too.

    Each signal is a number, one for each of its entries, or their histories at `timepts`, as an
    array or a table. Between those times it is interpolated linearly.

    Parameters
    ----------
    sys : StateSpace, NonlinearIOSystem or TransferFunction
        The true plant, which may differ from the observer's model.
    controller : Controller
        From `servo_controller`. A discrete one takes its first sample at the first time.
    timepts : array_like
        Any increasing times.
    reference : array_like, optional
        The reference ``r``.
    inputs : array_like or dict, optional
        The plant's inputs that the controller does not drive; the observer is given those that
        it knows. By default, and for any that a dict leaves out, the operating point or zero.
    x0, initial_estimate : array_like, optional
        The true initial state and the observer's estimate of it. By default the operating point,
        or zero.
    u0 : array_like, optional
        The input until the start. The integrators then start so that the first input is `u0`, and
        rate limits and a delay start from it. With `x0` and `initial_estimate`, it gives a steady
        state.
    sensor_noise : array_like, optional
        What is added to each measurement: the noise itself, not its size.
    delay : float, optional
        For a discrete controller, the seconds from reading the sensors to applying the input.
        By default, the delay that the controller compensates, or none.
    xhat0 : array_like, optional
        An older name for `initial_estimate`.

    Returns
    -------
    LoopResponse
        Its outputs are ``y``, ``u``, ``x`` and ``xhat``, labelled as in `combine_with_feedback`.
        ``u`` is the controller's output, which reaches the plant after `delay`. A transfer
        function has no ``x``.

    See Also
    --------
    servo_controller : Build the controller from an observer and a state feedback gain.
    loop_analysis : The stability margins of the same loop.
    combine_with_feedback : The closed loop as a python-control system.

    Examples
    --------
    >>> plant = ct.ss(0, 1, 1, 0, inputs="flow", outputs="level")
    >>> observer = co.discrete_observer(plant, [0.2], dt=0.1)
    >>> controller = co.servo_controller(observer, 5, tracked="level", limits=(-1, 1))
    >>> print(co.loop_response(plant, controller, [0, 0.25, 9], 2).outputs["level"].round(6))
    [0.   0.25 2.  ]
    """
    if not isinstance(controller, Controller):
        raise TypeError(
            f"controller must come from servo_controller(observer, K), not be a "
            f"{type(controller).__name__}.{sampling_advice(controller)}"
        )
    setup = set_up(sys, controller, None, delay)
    servo = setup.servo
    drive = _as_drive(setup, as_times(timepts), reference, inputs, sensor_noise)
    feedback = Feedback(setup)
    t0 = drive.times[0]
    estimate = feedback.as_initial_estimate(*initial_estimate_argument(initial_estimate, xhat0))

    with np.errstate(all="ignore"):
        if u0 is None:
            state = feedback.initial_state(x0, estimate, {}, t0)
        else:
            u = servo.as_start_input(as_vector(u0, "u0", servo.labels["u"], "actuator"), "u0")
            exogenous = feedback.outside(drive.r[0], drive.loads[0], drive.v[0])
            state = feedback.bumpless_state(x0, estimate, u, t0, exogenous)
        signals = None
        path = "exact: matrices"
        is_affine = servo.step.is_affine and not (servo.limits and servo.limits.norms)
        if isinstance(setup.plant, LinearModel) and is_affine and not servo.point.given:
            signals = simulate_linear(setup.linear_loop(), servo, state, drive)
        if signals is None:
            signals, path = simulate_nonlinear(feedback, state, drive)

    finite = np.isfinite(np.hstack(list(signals.values()))).all(axis=1)
    if not finite.all():
        raise ValueError(
            f"The loop diverged by t = {drive.times[finite.argmin()]:g}. Check it with "
            "loop_analysis; an unstable plant also needs limits wide enough to catch it. If it "
            "is stable, round-off in a huge observer gain has grown: keep the plant's fastest "
            "poles among the observer's, or use kalman_observer."
        )
    return LoopResponse(setup, drive, signals, controller.name, path)


class LoopResponse(Report, TimeResponseData):
    """The time response of a closed loop, as `loop_response` returns it.

    It is a `control.TimeResponseData` whose ``outputs`` are ``y``, ``u``, ``x`` and ``xhat``, and
    whose ``inputs`` are the reference and the plant's inputs that the controller does not drive.

    Attributes
    ----------
    path : str
        How it was computed, and why.

    See Also
    --------
    loop_response : Simulate a closed loop.
    """

    def __init__(
        self, setup: Setup, drive: Drive, signals: dict[str, Array], name: str, path: str
    ) -> None:
        self.path = path
        plant = setup.plant
        undriven = _undriven(setup)
        signal_names = ("y", "u", "xhat") if setup.wiring.arbitrary else ("y", "u", "x", "xhat")
        labels = Ports(("r", *undriven), signal_names).labels(plant, setup.servo, setup.wiring)
        super().__init__(
            drive.times.copy(),
            np.hstack([signals[name] for name in signal_names]).T,
            None if setup.wiring.arbitrary else signals["x"].T,
            np.hstack([drive.r, drive.loads[:, undriven]]).T,
            issiso=False,
            output_labels=labels["outputs"],
            state_labels=None if setup.wiring.arbitrary else list(plant.states),
            input_labels=labels["inputs"],
            sysname=name,
            title=f"Loop of {name} on {plant.name}",
            plot_inputs=False,
            squeeze=False,
        )
        self._unit = time_unit(setup.wiring.dt)
        output_references, state_references = _references(setup, drive)
        self._series = {
            "outputs": _output_series(setup, signals, output_references),
            "actuators": _actuator_series(setup, signals),
            "states": _state_series(setup, signals, state_references),
        }

    def plot(
        self,
        *,
        outputs: Any = None,
        actuators: Any = None,
        states: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> ControlPlot:
        """Draw outputs against the reference, inputs against limits, and states against estimates.

        By default there are at most twelve panels. If more are needed, the signals that have a
        reference come first, and a note below the panels says what is left out. The signals that
        you name are always drawn.

        Parameters
        ----------
        outputs, actuators, states : str, int, slice or list, optional
            The labels or indices to draw, among the plant's outputs, the inputs that the controller
            drives, and the states that the observer estimates.
        ax : Axes or array of Axes, optional
            One for each panel; a single one gets the first output alone. There may instead be one
            for each of the first eight outputs, actuators and states.
        options : optional
            ``title``, ``legend_loc``, ``show_legend`` and keywords for the lines, as in
            python-control's plots.

        Returns
        -------
        control.ControlPlot
        """
        groups = [
            self._group("outputs", "output", outputs),
            self._group("actuators", "actuator", actuators),
            self._group("states", "state", states),
        ]
        selections = [group.first(MAX_SIGNALS_ON_GIVEN_AXES) for group in groups]
        if not has_axes_for(ax, sum(map(len, selections))):
            selections = select(groups)
        shown = []
        for group, indices in zip(groups, selections):
            shown += [self._series[group.keyword][index] for index in indices]
        note = omission_note(groups, selections)
        return loop_response_plot(self.t, self._unit, shown, note, ax, options)

    def _group(self, keyword: str, noun: str, chosen: Any) -> Group:
        series = self._series[keyword]
        if chosen is not None:
            chosen = as_indices(chosen, keyword, [signal.label for signal in series], noun)
        tracked = [
            i for i, signal in enumerate(series) if signal.lines.get("reference") is not None
        ]
        return Group(keyword, len(series), chosen, preferred=tracked)

    def _tables(self) -> list[Table]:
        return [history_table(self.title, self.t, self.output_labels, self.y)]


def _undriven(setup: Setup) -> list[int]:
    """Return the indices of the plant's inputs that the controller does not drive."""
    return [index for index in range(len(setup.plant.inputs)) if index not in setup.hold.actuators]


def _as_drive(setup: Setup, times: Array, reference: Any, inputs: Any, noise: Any) -> Drive:
    """Check the exogenous inputs, and return their values at each time."""
    servo = setup.servo
    ntimes = len(times)
    reference_labels = servo.reference_spelling(column_names(reference) or ())

    undriven = _undriven(setup)
    undriven_labels = setup.plant.inputs.pick(undriven).labels
    given = () if inputs is None else column_names(inputs) or undriven_labels
    missing = [label for label in undriven_labels if label not in given]
    if setup.variable in missing:
        raise ValueError(f"inputs needs {setup.variable!r}, on which the controller is scheduled.")
    setup.warn_if_undetermined(missing, "Give inputs.")
    if inputs is not None and not undriven_labels and np.any(inputs):
        raise ValueError("inputs was given, but the controller drives every input of sys.")
    d = np.zeros((ntimes, len(setup.point.u)))
    d[:, undriven] = as_history(inputs, "inputs", undriven_labels, ntimes, setup.point.u[undriven])

    sensors = servo.labels["y"]
    v = as_history(noise, "sensor_noise", sensors, ntimes, np.zeros(len(sensors)))
    r = as_history(reference, "reference", reference_labels, ntimes)
    return Drive(times, r, d, v)


def _references(setup: Setup, drive: Drive) -> tuple[dict[int, Array], dict[int, Array]]:
    """Return the references as absolute values, by the true plant's output and by the state."""
    servo = setup.servo
    sensors = servo.model.sensors
    model_outputs = sensors.among(servo.model.unmeasured)
    plant_outputs = setup.plant.sensors.labels
    # A schedule's references are absolute values already.
    point = (
        OperatingPoint.of(None, servo.model)
        if isinstance(servo.step, ScheduledStep)
        else servo.point
    )
    of_output = {}
    of_state = {}
    # The tracked signals are numbered through the model's outputs, and then through its states.
    for r, index in zip(drive.r.T, servo.law.tracked):
        if index >= len(model_outputs):
            state = index - len(model_outputs)
            of_state[state] = r + point.x[state]
        elif index in sensors.positions:
            sensor = sensors.positions.index(index)
            of_output[setup.wiring.sensors[sensor]] = r + point.y[sensor]
        elif model_outputs[index] in plant_outputs and not point.given:
            of_output[plant_outputs.index(model_outputs[index])] = r
    return of_output, of_state


def _output_series(
    setup: Setup, signals: dict[str, Array], references: dict[int, Array]
) -> list[LoopSeries]:
    series = []
    for i, label in enumerate(setup.plant.sensors.labels):
        lines = {"output": signals["y"][:, i], "reference": references.get(i)}
        series.append(LoopSeries(label, lines, held=bool(setup.plant.dt)))
    return series


def _actuator_series(setup: Setup, signals: dict[str, Array]) -> list[LoopSeries]:
    limits = setup.servo.limits
    series = []
    for i, index in enumerate(setup.hold.actuators):
        label = setup.plant.inputs.labels[index]
        bounds = () if limits is None else (limits.low[i], limits.high[i])
        series.append(
            LoopSeries(label, {"input": signals["u"][:, i]}, bool(setup.wiring.dt), bounds)
        )
    return series


def _state_series(
    setup: Setup, signals: dict[str, Array], references: dict[int, Array]
) -> list[LoopSeries]:
    servo = setup.servo
    # The model's state is state_map @ x, where the true plant's states are known to be the model's.
    state_map = setup.wiring.state_map if setup.wiring.established else None
    true_states = {}
    if state_map is not None:
        mapped = state_map @ signals["x"].T
        true_states = {i: mapped[i] for i, row in enumerate(state_map) if row.any()}

    series = []
    for i, label in enumerate(state_names(servo.observer)):
        estimate = signals["xhat"][:, i]
        true = true_states.get(i)
        if i in servo.step.observer.angles.states:  # drawn on the true angle's turn
            estimate = np.unwrap(estimate) if true is None else true + wrapped(estimate - true)
        lines = {"estimate": estimate, "true": true, "reference": references.get(i)}
        series.append(LoopSeries(label, lines, held=bool(setup.wiring.dt)))
    return series
