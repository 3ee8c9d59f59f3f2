"""The observer and its feedback gain as one controller, and the open loop that it makes."""

from __future__ import annotations

from typing import Any

import numpy as np
from control import InputOutputSystem, StateSpace
from numpy.typing import ArrayLike

from ..arguments.values import as_choice
from ..controller.build import require_inputs
from ..controller.law import Law
from ..controller.matrices import Maps
from ..controller.system import Controller
from ..model.signals import distinct
from ..model.systems import Matrices, state_space
from ..observer.linear import Observer
from ..observer.parts import parts_of
from .assembly import Loop
from .setup import as_servo, set_up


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
    model = parts_of(servo.observer).model
    require_inputs(servo.law)
    return state_space(
        controller_matrices(servo.maps, servo.law),
        model.dt,
        name=name,
        inputs=model.sensors.labels,
        outputs=[f"minus_{label}" for label in servo.labels["u"]],
        states=distinct([*servo.observer.state_labels, *servo.labels["xi"]]),
    )


def loop_transfer(
    sys: InputOutputSystem,
    observer: Observer | Controller,
    K: ArrayLike | None = None,
    *,
    at: str = "input",
    integral_action: Any = None,
    delay: float = 0,
    name: str | None = None,
) -> StateSpace:
    """Return the loop transfer function (the open loop, or return ratio) of a plant and controller.

    With the plant ``P`` and the compensator ``C`` of `observer_controller`, so that
    ``u = -C y``, it is::

        C(s) P(s)      with the loop broken at the plant's input
        P(s) C(s)      with the loop broken at its sensors

    Use it for Bode and Nyquist plots, and for the sensitivity functions. Its margins are not
    those of the state feedback alone: an LQG loop does not inherit the margins of LQR.

    Parameters
    ----------
    sys : StateSpace, NonlinearIOSystem or TransferFunction
        The true plant, which may differ from the observer's model. A nonlinear one is
        linearised at the controller's operating point.
    observer : Observer or Controller
        Any linear observer, with `K`; or a `servo_controller` of one, taken within its limits.
    K : array_like
        The state feedback gain.
    at : {'input', 'output'}, optional
        Where the loop is broken.
    integral_action : bool or list, optional
        The outputs to integrate, or True for every sensor; see `combine_with_feedback`.
    delay : float, optional
        For a discrete controller, the seconds from reading the sensors to applying the input.
    name : str, optional
        The name of the system.

    Returns
    -------
    StateSpace
        For negative feedback, as `control.nyquist_plot` and `control.disk_margins` expect.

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
    loop = set_up(sys, observer, K, delay, integral_action=integral_action).linear_loop()
    labels = break_labels(loop, at)
    return state_space(
        open_loop(loop, at), loop.wiring.dt, name=name, inputs=labels, outputs=labels
    )


def break_labels(loop: Loop, at: Any) -> tuple[str, ...]:
    """Check ``at=``, and return the labels of the signals at the break."""
    require_inputs(loop.law)
    at_input = as_choice(at, "at", ("input", "output")) == "input"
    return loop.actuator_labels if at_input else loop.model.sensors.labels


def open_loop(loop: Loop, at: str) -> Matrices:
    """Return the matrices of `loop_transfer`."""
    plant = loop.driven_part()
    controller = controller_matrices(Maps.of(loop.model, loop.equations, loop.law), loop.law)
    return _series(plant, controller) if at == "input" else _series(controller, plant)


def controller_matrices(maps: Maps, law: Law) -> Matrices:
    """Return the map from ``y`` to ``-u``, in the states ``[z; xi]``."""
    A, B, C, D = maps.closed()
    sensors = slice(law.Kf.shape[1], B.shape[1] - len(law.undriven))
    # Unlike -C, 0 - C leaves no negative zeros to be printed.
    return A, B[:, sensors], 0 - C, 0 - D[:, sensors]


def _series(first: Matrices, second: Matrices) -> Matrices:
    A1, B1, C1, D1 = first
    A2, B2, C2, D2 = second
    A = np.block([[A1, np.zeros((len(A1), len(A2)))], [B2 @ C1, A2]])
    B = np.vstack([B1, B2 @ D1])
    C = np.hstack([D2 @ C1, C2])
    return A, B, C, D2 @ D1
