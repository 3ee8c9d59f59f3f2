"""The closed loop of a linear plant, as a python-control system."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.values import as_choice, as_vector, initial_estimate_argument
from ..model.signals import distinct, indexed, state_spellings
from ..model.systems import CopyableSystem, state_space
from ..numerics.dense import Array
from ..numerics.scaling import norm_balance, rescale
from .assembly import Assembly, Loop
from .ports import Ports
from .setup import Setup


class ClosedLoop(CopyableSystem):
    """The closed loop of a linear plant and an observer-based controller, as a `StateSpace`.

    `combine_with_feedback` makes it. The law is ``u = Kf r - K xhat - Ki xi``. The state is
    ``[x; e; xi]`` with the observer's error ``e = T x - z``, in which the separation principle
    shows as a block of zeros, or else ``[x; z; xi]``. With a delay, the delay states follow ``x``.

    See Also
    --------
    combine_with_feedback : Build one, and choose its inputs, outputs and coordinates.
    NonlinearClosedLoop : The loop where the plant or the controller is not linear.
    """

    def __init__(self, loop: Loop, separated: bool, ports: Ports, **names: Any) -> None:
        A, B, C, D = Assembly(loop, separated).matrices(ports.inputs, ports.outputs)
        matrices = A, B[:, ports.columns], C[ports.rows], D[ports.rows][:, ports.columns]
        super().__init__(matrices, loop.wiring.dt, **names)
        self._loop = loop
        self._separated = separated

    @property
    def feedfwd_gain(self) -> Array:
        """The gain ``Kf`` in ``u = Kf r - K xhat``."""
        return self._loop.law.Kf

    def horner(self, x: ArrayLike, warn_infinite: bool = True) -> Array:
        """Evaluate the transfer function, as `control.StateSpace.horner` does.

        It works on a balanced copy. The states keep their units, and in those of a fast plant
        python-control's Hessenberg form would lose every digit.

        Parameters
        ----------
        x : complex array_like
            The values of ``s`` or ``z``.
        warn_infinite : bool, optional
            Whether to warn at a pole.

        Returns
        -------
        ndarray
            The response, with shape ``(noutputs, ninputs, len(x))``.
        """
        scale = norm_balance(self.A - np.diag(self.A.diagonal()))
        A, C = rescale(self.A, self.C, scale)
        balanced = state_space(
            (A, self.B / scale[:, None], C, self.D),
            self.dt,
            inputs=self.input_labels,
            outputs=self.output_labels,
        )
        return balanced.horner(x, warn_infinite)

    def initial_state(
        self,
        x0: ArrayLike,
        initial_estimate: ArrayLike | None = None,
        *,
        xhat0: ArrayLike | None = None,
    ) -> Array:
        """Return the loop's state for a state of the plant and an initial estimate of it.

        Parameters
        ----------
        x0 : array_like
            The true state.
        initial_estimate : array_like, optional
            The observer's initial estimate, as in `Observer.initial_state`. By default zero.
        xhat0 : array_like, optional
            An older name for `initial_estimate`.

        Returns
        -------
        ndarray
            The state to pass to `control.initial_response` or `control.forced_response`.
        """
        loop = self._loop
        x = as_vector(x0, "x0", loop.plant.states, "state of the plant")
        if x.any():
            loop.wiring.require_states("x0")
        value, name = initial_estimate_argument(initial_estimate, xhat0)
        guess = as_vector(
            0 if value is None else value, name, state_spellings(loop.model.states), "estimate"
        )
        from_guess, from_sensors = loop.equations.start_maps(loop.model.C)
        state = from_guess @ guess + from_sensors @ (loop.plant.C[loop.wiring.sensors] @ x)
        if self._separated:
            state = loop.equations.T @ (loop.wiring.require_state_map("") @ x) - state
        past = np.zeros(len(loop.driven.A) - len(x))
        xi = loop.law.expecting(guess)
        return np.concatenate([x, past, state, xi, np.zeros(loop.law.pending)])


def close_linear_loop(setup: Setup, ports: Ports, coordinates: Any, name: str | None) -> ClosedLoop:
    """Do the work of `combine_with_feedback` for a linear plant and controller."""
    loop = setup.linear_loop()
    servo = setup.servo
    separated = loop.same_order
    if coordinates is not None:
        separated = as_choice(coordinates, "coordinates", ("error", "observer")) == "error"
    if separated and loop.law.predictor:
        raise ValueError("A loop with a predictor has only coordinates='observer'.")
    middle = indexed("e", servo.observer.nstates) if separated else servo.observer.state_labels
    states = [*loop.plant.states, *loop.hold.labels(loop.plant), *middle]
    states += [label for part in servo.state_labels[1:] for label in part]
    labels = ports.labels(loop.plant, servo, loop.wiring)
    return ClosedLoop(loop, separated, ports, name=name, states=distinct(states), **labels)
