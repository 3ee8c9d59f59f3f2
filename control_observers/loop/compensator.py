"""The observer and its feedback gain as one compensator, with ``u = -C y``."""

from __future__ import annotations

from typing import Any

from control import StateSpace
from numpy.typing import ArrayLike

from ..controller.build import require_inputs
from ..controller.nominal import warn_if_rounding_loses_the_loop
from ..controller.system import Controller
from ..model.signals import distinct
from ..model.systems import state_space
from ..observer.linear import Observer
from ..observer.parts import parts_of
from .setup import as_servo


def observer_controller(
    observer: Observer | Controller,
    K: ArrayLike | None = None,
    *,
    integral_action: Any = None,
    name: str | None = None,
) -> StateSpace:
    """Return the observer-based compensator: the system from ``y`` to ``-u = K xhat``.

    For a continuous full-order observer of a plant without feedthrough, it is::

        dxhat/dt = (A - B K - L C) xhat + L y
        -u       = K xhat

    With a Kalman filter and a gain from `control.lqr` it is the LQG regulator, as from MATLAB's
    ``lqgreg`` but for the sign. It may be unstable by itself although the loop is stable.

    Parameters
    ----------
    observer : Observer or Controller
        Any linear observer, with `K`; or a `servo_controller` of one, taken within its limits.
    K : array_like
        The state feedback gain, as in ``u = -K xhat``.
    integral_action : bool or list, optional
        The outputs to integrate, or True for every sensor; see `combine_with_feedback`.
    name : str, optional
        The name of the system.

    Returns
    -------
    StateSpace
        For use with negative feedback, as in ``control.feedback(sys, C)``. Its outputs are
        ``-u``, and so are labelled ``minus_<input>``.

    Raises
    ------
    ValueError
        If the algebraic loop through the plant's feedthrough has no solution.

    See Also
    --------
    servo_controller : The controller with a reference, feedforward and limits.
    loop_transfer : This compensator in series with a plant.
    combine_with_feedback : The closed loop.

    References
    ----------
    K. J. Astrom and R. M. Murray, Feedback Systems: An Introduction for Scientists and Engineers,
    second edition, Princeton University Press, 2021, chapter 8.

    Examples
    --------
    >>> plant = ct.ss(2, 3, 1, 0)
    >>> co.observer_controller(co.full_order_observer(plant, [-8]), 2).poles()
    array([-14.+0.j])
    """
    servo = as_servo(observer, K, integral_action=integral_action)
    model, equations, *_ = parts_of(servo.observer)
    require_inputs(servo.law)
    warn_if_rounding_loses_the_loop(model, equations, servo.linear_law)
    z, xi, _, pending = servo.state_labels
    return state_space(
        servo.maps.compensator(),
        model.dt,
        name=name,
        inputs=model.sensors.labels,
        outputs=[f"minus_{label}" for label in servo.labels["u"]],
        states=distinct([*z, *xi, *pending]),
    )
