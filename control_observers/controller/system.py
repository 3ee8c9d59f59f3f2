"""The controller as a python-control system."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from control import LTI, NonlinearIOSystem, StateSpace
from numpy.typing import ArrayLike

from ..arguments.values import as_vector, initial_estimate_argument
from ..display.text import listing
from ..model.nonlinear_plant import Params, overridden
from ..model.operating_point import as_guess
from ..model.signals import distinct, indexed
from ..model.systems import CopyableSystem, require_name, state_space
from ..numerics.dense import Array, split
from ..observer import stored
from ..observer.linear import Observer, require_discrete
from ..observer.nonlinear import NonlinearObserver
from .build import build_servo
from .servo import Servo
from .step import Sample, State
from .stepper import ControllerStepper
from .stored import from_record, to_record


def servo_controller(
    observer: Observer | NonlinearObserver,
    K: ArrayLike | Callable[..., ArrayLike] | LTI,
    *,
    actuators: Any = None,
    tracked: Any = None,
    feedfwd_gain: ArrayLike | None = None,
    integral_action: Any = None,
    cancel_disturbances: bool = False,
    limits: Any = None,
    rate_limits: Any = None,
    anti_windup: str | float | None = "clamp",
    angles: Any = None,
    operating_point: Any = None,
    dt: float | None = None,
    delay: float = 0,
    name: str | None = None,
) -> Controller:
    """Build an observer-based controller, with integral action, feedforward and anti-windup.

    The controller feeds back the observer's estimate ``xhat`` in place of the state::

        u_c    = Kf r - K xhat - Ki xi       the unsaturated control
        u      = sat(u_c)                    within the limits and the rate limits
        dxi/dt = y - r                       integral action, with anti-windup

    In discrete time the integrators are sums, ``xi[k+1] = xi[k] + y[k] - r[k]``. The observer is
    given the saturated input ``u``, so its estimate stays right while an actuator saturates.

    By the separation principle, `K` and the observer can be designed apart. With a Kalman filter
    and a gain from `control.lqr` this is the LQG controller, and with integrators the LQG servo
    (LQI). The closed loop, its simulation, the stepper and the C code all run this one law.

    Parameters
    ----------
    observer : Observer or NonlinearObserver
        Any observer from this package. If it is discrete, so is the controller.
    K : array_like, callable, StateSpace or TransferFunction
        The state feedback gain ``[K, Ki]``, with a row for each actuator and a last column for
        each integrator: design it on `add_integrators`. It may also be a function
        ``K(xhat, Kf r)`` that returns ``u``. The integrators are then appended to ``xhat``. A third
        argument that has no default is given the known inputs that are not actuators. Or it is a
        linear system from the tracking error ``r - y`` to ``u``, such as a PID, to which
        `cancel_disturbances` adds the observer's part. Anti-windup holds its integrators.
    actuators : str, int or list, optional
        The inputs that `K` drives. By default, every input that the observer knows.
    tracked : str, int or list, optional
        The outputs, or the labels of states, that follow ``r``. By default, those integrated;
        or for a system `K`, every sensor.
    feedfwd_gain : array_like or 'unit', optional
        The reference feedforward gain ``Kf``. 'unit' makes the tracked outputs settle on ``r``
        on the observer's model, and is the default if any of them has no integrator. Otherwise
        the default is zero with integrators, and the identity without. With a matrix, anything
        may be tracked, such as a position and its speed; columns past those are for further
        entries of ``r``.
    integral_action : bool or list, optional
        The measured outputs whose ``y - r`` is integrated (summed, if discrete). True is the
        tracked outputs, or every sensor.
    cancel_disturbances : bool, optional
        Whether to add disturbance feedforward, which keeps disturbances off the tracked outputs
        in the steady state. It cancels the states that `add_disturbance_model` added, for which
        `K` then has no columns, and the known inputs that are not actuators (measured
        disturbances). A disturbance added ``at="output"`` is part of that output; if it is a
        sensor's offset, track the state instead.
    limits : pair or dict, optional
        The saturation limits ``(low, high)``, each a number or one for each actuator. A dict
        gives a pair for each actuator by its label. A key that is a tuple of labels bounds their
        Euclidean norm, as in ``{('vd', 'vq'): 12}``.
    rate_limits : pair or dict, optional
        The slew rate limits ``(fall, rise)`` in units a second, in the forms of `limits`, such
        as ``(-2, 2)``. The first step starts from the operating point's input.
    anti_windup : 'clamp', float or None, optional
        'clamp' is conditional integration: it stops an integrator while it would only drive
        saturated actuators further. A number is back-calculation, with that tracking time in
        seconds. None lets the integrators wind up.
    angles : str or list, optional
        The labels of the states and sensors that wrap, in radians. Innovations and tracking
        errors wrap with them.
    operating_point : OperatingPoint or tuple, optional
        The ``(states, inputs, outputs)`` about which the design was made. ``r`` is a deviation
        from it, and all else is in absolute values.
    dt : float, optional
        The period with which to sample a continuous design. A matrix `K` is redesigned to apply
        the continuous law's mean input, and a system `K` is sampled by Tustin's method. A Kalman
        observer keeps its noise model, and any other its poles.
    delay : float, optional
        A dead time to compensate, in seconds, by predicting the state. `observer` and `K` are the
        designs for no delay. The controller must be discrete, and a fraction of a sample needs
        the continuous design with `dt`.
    name : str, optional
        The name of the system.

    Returns
    -------
    Controller
        From ``[r, y, known inputs that it does not drive]`` to the actuators. With a linear
        observer and `K`, and no limits, angles or operating point, it is a `StateSpace`.

    Warns
    -----
    ObserverWarning
        If `K` does not stabilise the observer's own model, `dt` loses the loop, or `delay` leaves
        it little margin.

    See Also
    --------
    add_integrators : The augmented plant on which to design `K` for integral action.
    add_disturbance_model : The augmented plant on which to design a disturbance observer.
    loop_response : Simulate the controller on a plant.
    loop_analysis : The poles and stability margins of the loop.
    ControllerStepper : Run a discrete controller live, with bumpless transfer.
    export_c : Generate C code for a discrete controller.

    Notes
    -----
    The feedforward gains come from the regulator equations. For 'unit', the steady-state target
    ``x = Nx r``, ``u = Nu r`` of the tracked outputs ``C x + D u`` solves::

        [A  B] [Nx]   [0]
        [C  D] [Nu] = [I]        and then Kf = Nu + K Nx,

    with ``A - I`` in place of ``A`` in discrete time.

    The separation principle fixes the poles of the loop, and not its robustness. An LQG loop has
    no guaranteed margins, so check them with `loop_analysis`.

    References
    ----------
    K. J. Astrom and L. Rundqwist, "Integrator windup and how to avoid it", American Control
    Conference, 1989, pp. 1693-1698.

    B. A. Francis, "The linear multivariable regulator problem", SIAM Journal on Control and
    Optimization 15(3), 1977, pp. 486-505.

    J. C. Doyle, "Guaranteed margins for LQG regulators", IEEE Transactions on Automatic Control
    23(4), 1978, pp. 756-757.

    Examples
    --------
    >>> plant = ct.ss(-1, 1, 1, 0, inputs="heat", outputs="temperature")
    >>> observer = co.full_order_observer(plant, [-10])
    >>> controller = co.servo_controller(observer, 2, tracked="temperature")
    >>> controller.input_labels, controller.feedfwd_gain.round(9)
    (['r[0]', 'temperature'], array([[3.]]))
    """
    if not isinstance(cancel_disturbances, bool | np.bool_):
        raise TypeError(f"cancel_disturbances must be True or False, not {cancel_disturbances!r}.")
    servo = build_servo(
        observer,
        K,
        actuators=actuators,
        tracked=tracked,
        feedfwd_gain=feedfwd_gain,
        integral_action=integral_action,
        cancel=bool(cancel_disturbances),
        limits=limits,
        rate_limits=rate_limits,
        anti_windup=anti_windup,
        angles=angles,
        operating_point=operating_point,
        dt=dt,
        delay=delay,
    )
    if servo.is_linear:
        return LinearController(servo, name)
    return NonlinearController(servo, name)


class Controller:
    """An observer-based controller, ``u = sat(Kf r - K xhat - Ki xi)``.

    `servo_controller` makes it, as a `LinearController` or a `NonlinearController`. Both are
    python-control systems from ``[r, y, w]`` to ``u``, where ``w`` are the known inputs that the
    controller does not drive. The state is the observer's, then the integrators ``xi`` and any
    other states of the law, with rate limits the previous input, and with a delay the inputs that
    are on their way. A controller can be copied and pickled.

    See Also
    --------
    servo_controller : Build one; it states the control law in full.
    ControllerStepper : Run a discrete one a sample at a time.
    loop_response : Simulate one on a plant.
    """

    _servo: Servo
    name: str
    dt: Any
    input_labels: list[str]
    output_labels: list[str]
    update_names: Callable[..., None]

    @property
    def observer(self) -> Observer | NonlinearObserver:
        """A copy of the observer inside."""
        return copy.copy(servo_of(self).observer)

    @property
    def delay(self) -> float:
        """The dead time that it compensates, in seconds."""
        return self._servo.law.delay

    @property
    def K(self) -> Array | Callable[..., ArrayLike] | StateSpace:
        """``[K, Ki]``, with any columns that cancel a disturbance; or the function or system."""
        law = self._servo.law
        if law.compensator:
            matrices = law.compensator.whole(law.Ki, law.integrated, law.discrete)
            return state_space(
                matrices,
                self.dt,
                inputs=indexed("e", len(law.compared)),
                outputs=self.output_labels,
            )
        return law.function or np.hstack([law.K, law.Ki])

    @property
    def feedfwd_gain(self) -> Array:
        """The reference feedforward gain ``Kf``."""
        return self._servo.law.Kf.copy()

    def initial_state(
        self,
        initial_estimate: ArrayLike | None = None,
        y0: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        *,
        xhat0: ArrayLike | None = None,
    ) -> Array:
        """Return the controller's state for an initial estimate of the plant's state.

        Parameters
        ----------
        initial_estimate : array_like, optional
            The estimate. By default the operating point, or zero.
        y0, u0 : array_like, optional
            The first measurement and known inputs, as in `Observer.initial_state`.
        xhat0 : array_like, optional
            An older name for `initial_estimate`.

        Returns
        -------
        ndarray
            The state, with the integrators at zero.
        """
        servo = servo_of(self)
        model = servo.model
        point = servo.point
        value, name = initial_estimate_argument(initial_estimate, xhat0)
        guess = as_guess(value, name, [servo.labels["xhat"], model.states], point.x)
        y = None if y0 is None else as_vector(y0, "y0", model.sensors.labels, "sensor")
        u = point.u if u0 is None else as_vector(u0, "u0", model.inputs.labels, "input")
        return np.concatenate(servo.step.start(0.0, guess, y, u, servo.params))

    def stepper(self, initial_estimate: ArrayLike | None = None) -> ControllerStepper:
        """Return an object that runs this discrete controller one sample at a time.

        Parameters
        ----------
        initial_estimate : array_like, optional
            The estimate of the state before the first measurement. By default the operating
            point, or zero.

        Returns
        -------
        ControllerStepper
        """
        require_discrete(self._servo.observer, "A stepper")
        return ControllerStepper(servo_of(self), initial_estimate)

    def __repr__(self) -> str:
        servo = self._servo
        dt = f", dt={self.dt}" if self.dt else ""
        features = {
            "an observer": True,
            "a system K": servo.law.compensator,
            "a predictor": servo.law.predictor,
            "integrators": servo.law.integrated,
            "disturbance cancelling": servo.law.cancelled or servo.law.load_target is not None,
            "limits": servo.limits,
            "angles": any(positions.size for positions in servo.angles),
            "an operating point": servo.point.given,
        }
        has = listing(feature for feature, present in features.items() if present)
        signals = f"{self.input_labels} -> {self.output_labels}"
        return f"<{type(self).__name__} {self.name} with {has}: {signals}{dt}>"

    def __getstate__(self) -> dict[str, Any]:
        names = {"format": stored.FORMAT, "name": self.name, "labels": stored.labels_of(self)}
        return names | to_record(self._servo)

    def __setstate__(self, record: dict[str, Any]) -> None:
        stored.require_format(record)
        self.__init__(from_record(record), record["name"])  # type: ignore[misc]
        self.update_names(**record["labels"])
        if "params" in record:
            self.params = dict(record["params"])


class LinearController(Controller, CopyableSystem):
    """A `Controller` that is a `control.StateSpace`, with ``u = Kf r - K xhat - Ki xi``.

    `servo_controller` returns one for a linear observer and a matrix ``K``, when there are no
    limits, angles or operating point.

    See Also
    --------
    Controller : Its attributes and methods.
    observer_controller : The part from ``y`` alone, for `control.feedback`.
    """

    # Pickles name the class by this path, which stays whatever becomes of the layout.
    __module__ = "control_observers"

    def __init__(self, servo: Servo, name: str | None) -> None:
        CopyableSystem.__init__(
            self, servo.maps.closed(), servo.model.dt, name=name, **_names(servo)
        )
        self._servo = servo


class NonlinearController(Controller, NonlinearIOSystem):
    """A `Controller` that is a `control.NonlinearIOSystem`, with its observer's ``params``.

    `servo_controller` returns one when there are limits, angles or an operating point, or when the
    observer is nonlinear or ``K`` is a function.

    See Also
    --------
    Controller : Its attributes and methods.
    loop_response : Simulate it on a plant, between its samples too.
    """

    __module__ = "control_observers"

    def __init__(self, servo: Servo, name: str | None) -> None:
        require_name(name)
        options = {"params": servo.observer.params, "dt": servo.model.dt, "name": name}
        NonlinearIOSystem.__init__(self, self._update, self._output, **options, **_names(servo))
        self._servo = servo
        self._signal_edges = np.cumsum([len(servo.labels[name]) for name in "ry"]).tolist()
        self._state_sizes = [len(part) for part in servo.state_labels]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"params": self.params}

    def _update(self, t: float, x: Any, signals: Any, params: Params) -> Array:
        step = self._servo.step
        state, sample = self._split(t, x, signals, params)
        action = step.control(state, sample)
        return np.concatenate(step.update(state, sample, action))

    def _output(self, t: float, x: Any, signals: Any, params: Params) -> Array:
        return self._servo.step.control(*self._split(t, x, signals, params)).u

    def _split(self, t: float, x: Any, signals: Any, params: Params) -> tuple[State, Sample]:
        state = State(*split(np.asarray(x, float), self._state_sizes))
        signals = np.asarray(signals, float)
        i, j = self._signal_edges
        r = signals[:i]
        y = signals[i:j]
        w = signals[j:]
        return state, Sample(t, r, y, w, overridden(self.params, params))


def servo_of(controller: Controller) -> Servo:
    """Return the parts of a controller, under the labels and parameters that it has now."""
    servo = controller._servo
    labels = controller.input_labels
    params = getattr(controller, "params", {})
    names = _names(servo)
    same_params = all(params.get(key) is value for key, value in servo.observer.params.items())
    if same_params and (labels, controller.output_labels) == (names["inputs"], names["outputs"]):
        return servo
    first, last = np.cumsum([len(servo.labels[name]) for name in "ry"])
    inputs = servo.law.inputs(
        np.array(controller.output_labels, object), np.array(labels[last:], object)
    )
    servo = replace(servo.private_copy(), reference_labels=tuple(labels[:first]))
    servo.observer.update_names(inputs=[*labels[first:last], *inputs])
    servo.observer.params = dict(params)
    return servo


def _names(servo: Servo) -> dict[str, Any]:
    labels = servo.labels
    signals = distinct([*labels["y"], *labels["w"], *labels["u"], *labels["r"]])
    return {
        "inputs": [*signals[len(signals) - len(labels["r"]) :], *labels["y"], *labels["w"]],
        "outputs": labels["u"],
        "states": distinct([label for part in servo.state_labels for label in part]),
    }
