"""The closed loop of a nonlinear plant, observer or law, as a python-control system."""

from __future__ import annotations

from typing import Any

import numpy as np
from control import NonlinearIOSystem
from numpy.typing import ArrayLike

from ..arguments.values import initial_estimate_argument
from ..model.nonlinear_plant import Params
from ..model.signals import distinct
from ..model.systems import require_name
from ..numerics.angles import wrapped
from ..numerics.dense import Array
from .feedback import Feedback, Outside
from .ports import Group, Ports, shared_states
from .setup import Setup


class NonlinearClosedLoop(NonlinearIOSystem):
    """The closed loop where the plant or the controller is not linear, as a `NonlinearIOSystem`.

    `combine_with_feedback` makes it. It joins::

        dx/dt = f(x, u + d),  y = h(x, u + d)      the plant
        u     = sat(Kf r - K xhat - Ki xi)         the controller, which reads y + v

    with ``x[k+1]`` in discrete time. The state is the plant's ``x``, any delay states, and then
    the controller's: the observer's ``z``, the integrators ``xi`` and any rate limiter's.

    Its ``params`` are those on which the plant and the observer agree. Each keeps its own value of
    the others, unless a simulation overrides it.

    See Also
    --------
    combine_with_feedback : Build one, and choose its inputs and outputs.
    loop_response : Simulate the loop, between its samples too.
    ClosedLoop : The linear loop.
    """

    def __init__(self, setup: Setup, ports: Ports, name: str | None) -> None:
        require_name(name)
        self._feedback = Feedback(setup)
        self._ports = ports
        plant = self._feedback.plant.model
        servo = setup.servo
        states = [*plant.states, *setup.hold.labels(plant)]
        states += [label for part in servo.state_labels for label in part]
        given = [*setup.hold.actuators, *ports.inputs]
        fixed = [label for k, label in enumerate(plant.inputs.labels) if k not in given]
        if setup.variable in fixed:
            raise ValueError(f"inplist needs {setup.variable!r}, on which the loop is scheduled.")
        setup.warn_if_undetermined(fixed, "Name it in inplist.")
        super().__init__(
            self._update,
            self._output,
            params=_agreed(plant.params, servo.observer.params),
            states=distinct(states),
            dt=setup.wiring.dt,
            name=name,
            **ports.labels(plant, servo, setup.wiring),
        )
        self._sizes: dict[Group, int] = {
            "r": servo.law.Kf.shape[1],
            "d": len(plant.inputs),
            "v": len(servo.model.sensors),
        }

    @property
    def feedfwd_gain(self) -> Array:
        """The gain ``Kf`` on the reference."""
        return self._feedback.servo.law.Kf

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
            The observer's initial estimate. By default the operating point, or zero.
        xhat0 : array_like, optional
            An older name for `initial_estimate`.

        Returns
        -------
        ndarray
            The state to pass to `control.input_output_response`.
        """
        guess = self._feedback.as_initial_estimate(
            *initial_estimate_argument(initial_estimate, xhat0)
        )
        return self._feedback.initial_state(x0, guess, self.params)

    def _update(self, t: float, state: Array, inputs: Array, params: Params) -> Array:
        return self._feedback.advance(t, np.asarray(state, float), self._outside(inputs), params)

    def _output(self, t: float, state: Array, inputs: Array, params: Params) -> Array:
        feedback = self._feedback
        now = feedback.instant(t, np.asarray(state, float), self._outside(inputs), params)
        signals = feedback.signals(now)
        if "error" in self._ports.outputs:
            true, estimated = shared_states(feedback.wiring)
            error = signals["x"][true] - signals["xhat"][estimated]
            is_angle = np.isin(estimated, feedback.step.observer.angles.states)
            signals["error"] = np.where(is_angle, wrapped(error), error)
        if "residual" in self._ports.outputs:
            signals["residual"] = feedback.residual(now)
        return np.concatenate([signals[name] for name in self._ports.outputs])[self._ports.rows]

    def _outside(self, inputs: Any) -> Outside:
        feedback = self._feedback
        rest = np.zeros(sum(self._sizes.get(name, 1) for name in self._ports.inputs))
        np.add.at(rest, np.arange(len(rest))[self._ports.columns], inputs)
        signals = {name: np.zeros(size) for name, size in self._sizes.items()}
        loads = feedback.rest_loads.copy()
        for name in self._ports.inputs:
            if isinstance(name, str):
                signals[name] = rest[: self._sizes[name]]
                rest = rest[self._sizes[name] :]
            else:
                loads[name] = rest[0]
                rest = rest[1:]
        r, d, v = signals.values()
        return Outside(r, loads + d, loads[feedback.undriven], v)


def _agreed(first: Params, second: Params) -> Params:
    def agree(key: str) -> bool:
        return (
            key not in first
            or key not in second
            or first[key] is second[key]
            or np.array_equal(first[key], second[key])
        )

    return {key: value for key, value in (first | second).items() if agree(key)}
