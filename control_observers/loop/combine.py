"""Close the loop, whether the plant and the observer are linear or not."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from control import InputOutputSystem, NonlinearIOSystem
from numpy.typing import ArrayLike

from ..arguments.values import as_choice
from ..controller.build import is_unit
from ..controller.system import Controller
from ..model.plant import LinearModel
from .closed_linear import close_linear_loop
from .closed_nonlinear import NonlinearClosedLoop
from .feedforward import with_unit_gain
from .ports import Ports
from .setup import set_up


def combine_with_feedback(
    sys: InputOutputSystem,
    observer: NonlinearIOSystem,
    K: ArrayLike | Callable[..., ArrayLike] | None = None,
    *,
    feedfwd_gain: ArrayLike | None = None,
    integral_action: Any = None,
    coordinates: str | None = None,
    inplist: Sequence[str] | None = None,
    outlist: Sequence[str] = ("y",),
    operating_point: Any = None,
    delay: float | None = None,
    name: str | None = None,
) -> Any:
    """Close the loop of a plant, an observer and the state feedback ``u = Kf r - K xhat``.

    For a linear plant the result is by default in the plant's state ``x`` and the observer's
    error ``e = T x - z``. If the observer's model is exact, then::

        dx/dt = (A - B K) x + B K M e + B Kf r
        de/dt = F e

    with ``x[k+1]`` and ``e[k+1]`` in discrete time. For a full-order observer ``M = I`` and
    ``F = A - L C``. This is the separation principle: the poles of the loop are those of the
    state feedback together with those of the observer. With a Kalman filter and a gain from
    `control.lqr`, the result is the LQG loop.

    Integral action adds ``-Ki xi`` to ``u``, where ``xi`` integrates ``y - r``.

    Parameters
    ----------
    sys : StateSpace, NonlinearIOSystem or TransferFunction
        The true plant, which may differ from the observer's model. Their signals are matched
        by label, else by position. Under a discrete controller a continuous plant's input is
        held, and the loop is discrete.
    observer : Observer, NonlinearObserver or Controller
        Any observer from this package, with `K`. Or a `servo_controller`, which has its own
        `K`, `feedfwd_gain`, `integral_action` and `operating_point`.
    K : array_like or callable
        The state feedback gain, with a last column for each integrator; see `add_integrators`.
        Or a function ``K(xhat, Kf r)`` that returns ``u``, which makes the loop nonlinear.
    feedfwd_gain : array_like or 'unit', optional
        The reference feedforward gain ``Kf``. By default the identity, or zero with integral
        action. 'unit' gives a linear loop unit DC gain from ``r`` to ``y``.
    integral_action : bool or list, optional
        The labels or indices of the outputs whose measured ``y - r`` is integrated, or True
        for every sensor. The integrators come last in the state.
    coordinates : {'error', 'observer'}, optional
        The states ``[x; e]`` or ``[x; z]``. The default is 'error' for a linear loop whose
        plant has the model's states, and otherwise 'observer'.
    inplist : sequence of {'r', 'd', 'v'} or labels, optional
        The inputs: the reference, an input disturbance of which the observer is not told, and
        sensor noise; or one of them, such as 'd[1]'. By default the reference. A label of `sys`
        is that input, which the observer is given if it knows it and `K` does not drive it. That
        holds for one called 'r', 'd' or 'v' too, unless it is an actuator.
    outlist : sequence of {'y', 'u', 'x', 'xhat', 'error', 'residual'} or labels, optional
        The outputs. ``y`` is without sensor noise, ``u`` without the disturbance, and
        ``error`` is ``x - xhat``. ``residual`` is each measurement, with its noise, less the
        observer's prediction of it. A label, or a position such as 'y[0]', is one signal of these.
    operating_point : OperatingPoint or tuple, optional
        The state and input about which a linear observer and a matrix `K` were designed, as
        from `control.find_operating_point`. ``r`` is then a deviation from it. It may be the
        point of `sys`, or that of the observer's model.
    delay : float, optional
        For a discrete controller, the seconds from reading the sensors to applying the input.
        By default, the delay that the controller compensates, or none.
    name : str, optional
        The name of the system.

    Returns
    -------
    ClosedLoop or NonlinearClosedLoop
        A python-control system with ``initial_state(x0, initial_estimate)``.

    See Also
    --------
    servo_controller : A controller with limits, anti-windup and disturbance feedforward.
    loop_response : Simulate the loop, between its samples too.
    loop_analysis : Its poles and stability margins.
    loop_transfer : The open loop.

    References
    ----------
    D. G. Luenberger, "Observers for multivariable systems", IEEE Transactions on Automatic
    Control 11(2), 1966, pp. 190-197.

    Examples
    --------
    >>> plant = ct.ss(2, 3, 1, 0)
    >>> co.combine_with_feedback(plant, co.full_order_observer(plant, [-8]), 2).A
    array([[-4.,  6.],
           [ 0., -8.]])
    """
    unit = is_unit(feedfwd_gain) and not isinstance(observer, Controller)
    options = {"integral_action": integral_action, "operating_point": operating_point}
    setup = set_up(sys, observer, K, delay, feedfwd_gain=None if unit else feedfwd_gain, **options)
    if unit:
        setup = with_unit_gain(setup)
    if inplist is None and setup.variable is not None:
        inplist = ["r", setup.variable]
    ports = Ports.of(inplist, outlist, setup.plant, setup.servo, setup.wiring)
    if isinstance(setup.plant, LinearModel) and setup.servo.is_linear:
        return close_linear_loop(setup, ports, coordinates, name)
    if coordinates is not None:
        as_choice(coordinates, "For a nonlinear loop, coordinates", ["observer"])
    return NonlinearClosedLoop(setup, ports, name)
