"""The one class behind every nonlinear observer."""

from __future__ import annotations

from typing import Any

import numpy as np
from control import NonlinearIOSystem
from numpy.typing import ArrayLike

from ..arguments.values import as_vector, initial_estimate_argument
from ..model.encoding import decode, encode
from ..model.nonlinear_plant import NonlinearModel, Params, overridden
from ..model.signals import (
    estimate_labels,
    observer_inputs,
    observer_state_labels,
    relabelled,
    state_spellings,
)
from ..model.systems import require_name
from ..numerics.angles import wrapped_at
from ..numerics.dense import Array
from . import stored
from .dynamics import ObserverDynamics


class NonlinearObserver(NonlinearIOSystem):
    """A nonlinear state observer: a `control.NonlinearIOSystem` from ``[y, u]`` to ``xhat``.

    It is made by `nonlinear_observer` and `extended_kalman_observer`, which state its equations;
    the constructor's arguments are not public. It has the plant's ``params``. It can be copied, and
    pickled if the functions that it was given can be.

    See Also
    --------
    nonlinear_observer : The constant-gain nonlinear observer.
    extended_kalman_observer : The extended Kalman filter (EKF).
    observer_response : Run the observer over a log.
    Observer : The observer of a linear plant.
    """

    # Pickles name the class by this path, which stays whatever becomes of the layout.
    __module__ = "control_observers"

    def __init__(
        self, model: NonlinearModel, dynamics: ObserverDynamics, states: list[str], name: str | None
    ) -> None:
        require_name(name)
        estimates = estimate_labels(model.states)
        super().__init__(
            self._update,
            self._output,
            params=model.params,
            inputs=observer_inputs(model.sensors, model.inputs),
            outputs=estimates,
            states=observer_state_labels(states, estimates, dynamics.angles.states),
            dt=model.dt,
            name=name,
        )
        self._designed_on = model
        self._dynamics = dynamics

    def initial_state(
        self,
        initial_estimate: ArrayLike | None = None,
        y0: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        *,
        xhat0: ArrayLike | None = None,
    ) -> Array:
        """Return the observer's state for a first guess of the plant's.

        Parameters
        ----------
        initial_estimate : array_like, optional
            The estimate before the first measurement. By default zero.
        y0 : array_like, optional
            Not needed; it is accepted so that the call is that of `Observer.initial_state`.
        u0 : array_like, optional
            The first input, by default zero. An extended Kalman filter without ``P0``
            linearises there.
        xhat0 : array_like, optional
            An older name for `initial_estimate`.

        Returns
        -------
        ndarray
            The state to pass to `control.input_output_response`.
        """
        value, name = initial_estimate_argument(initial_estimate, xhat0)
        guess = as_vector(
            0 if value is None else value,
            name,
            state_spellings(self._model.states),
            "state of the plant",
        )
        u = as_vector(0 if u0 is None else u0, "u0", self._model.inputs.labels, "input")
        return self._dynamics.start(0.0, guess, None, u, self.params)

    @property
    def _model(self) -> NonlinearModel:
        return relabelled(self._designed_on, self.input_labels)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": stored.FORMAT,
            "name": self.name,
            "labels": stored.labels_of(self),
            "params": self.params,
            "plant": self._model.to_record(),
            "kind": self._dynamics.kind,
            "settings": encode(self._dynamics.settings()),
        }

    def __setstate__(self, record: dict[str, Any]) -> None:
        stored.require_format(record)
        model = NonlinearModel.from_record(record["plant"])
        labels = record["labels"]
        dynamics = ObserverDynamics.rebuild(record["kind"], model, decode(record["settings"]))
        NonlinearObserver.__init__(self, model, dynamics, labels["states"], record["name"])
        self.update_names(**labels)
        angles = dynamics.angles.states
        self.set_states(observer_state_labels(labels["states"], labels["outputs"], angles))
        self.params = dict(record["params"])

    def _update(self, t: float, z: Array, signals: Array, params: Params) -> Array:
        return self._dynamics.advance(t, *self._arguments(z, signals, params))

    def _output(self, t: float, z: Array, signals: Array, params: Params) -> Array:
        estimate = self._dynamics.estimate(t, *self._arguments(z, signals, params))
        return wrapped_at(estimate, self._dynamics.angles.states)

    def _arguments(self, z: Any, signals: Any, params: Any) -> tuple[Array, Array, Array, Params]:
        signals = np.asarray(signals, float)
        p = len(self._designed_on.sensors)
        return np.asarray(z, float), signals[:p], signals[p:], overridden(self.params, params)
