"""The one class behind every linear observer."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..arguments.values import as_vector, initial_estimate_argument
from ..display.text import plural
from ..model.plant import LinearModel
from ..model.signals import estimate_labels, indexed, observer_inputs, relabelled
from ..model.systems import CopyableSystem, timebase
from ..numerics.dense import Array
from . import stored
from .convergence import warn_of_bias
from .equations import Design, Equations
from .stepper import Stepper
from .summary import ObserverSummary, summarise


class Observer(CopyableSystem):
    """A linear state observer: a `control.StateSpace` from ``[y, u]`` to the estimate ``xhat``.

    Every linear observer, of full or reduced order, has Luenberger's general form. For the plant
    ``dx/dt = A x + B u``, ``y = C x + D u`` (read ``x[k+1]`` for ``dx/dt`` in discrete time)::

        dz/dt = F z + Gy y + Gu u       T A - F T = Gy C        Gu = T B - Gy D
        xhat  = M z + N (y - D u)       M T + N C = I

    The error ``e = T x - z`` obeys ``de/dt = F e``, and ``x - xhat = M e``. ``F`` and ``M`` are the
    observer's own ``A`` and ``C``, and ``T`` is its `state_map`.

    Observers are made by the design functions, such as `full_order_observer`; the constructor's
    arguments are not public. They can be copied and pickled.

    See Also
    --------
    full_order_observer, reduced_order_observer, kalman_observer : Design an observer.
    observer_response : Run it over a log.
    combine_with_feedback : Close the loop with state feedback.
    export_c : Generate C code for it.
    NonlinearObserver : The observer of a nonlinear plant.

    References
    ----------
    D. G. Luenberger, "An introduction to observers", IEEE Transactions on Automatic Control
    16(6), 596-602, 1971.
    """

    # Pickles name the class by this path, which stays whatever becomes of the layout.
    __module__ = "control_observers"

    def __init__(
        self, model: LinearModel, equations: Equations, design: Design, name: str | None
    ) -> None:
        F, Gy, Gu, T, M, N, D = equations
        estimates = estimate_labels(model.states)
        super().__init__(
            (F, np.concatenate([Gy, Gu], axis=1), M, np.concatenate([N, 0 - N @ D], axis=1)),
            model.dt,
            name=name,
            inputs=observer_inputs(model.sensors, model.inputs),
            outputs=estimates,
            states=estimates if equations.holds_estimate and not N.any() else indexed("z", len(F)),
        )
        self._designed_on = model
        self._design = design
        self._state_map = T
        self._plant: tuple[list[str], ct.StateSpace] | None = None

    @property
    def plant(self) -> ct.StateSpace:
        """The model it was designed on: measured outputs, known inputs, sampled if asked."""
        if self._plant is None or self._plant[0] != self.input_labels:
            self._plant = self.input_labels, self._model.system()
        return self._plant[1]

    @property
    def gain(self) -> Array:
        """The gain ``L``, with error matrix ``A - L C``; in discrete time the predictor gain.

        For a reduced-order observer it is ``Ke``, and for a Luenberger observer ``G``.
        """
        return self._design.gain

    @property
    def state_map(self) -> Array:
        """The matrix ``T``: the observer's state converges to ``T x``."""
        return self._state_map

    @property
    def filter_gain(self) -> Array | None:
        """The gain from ``y[k]`` to ``xhat[k]``. Current form and discrete Kalman; else None."""
        return self._design.filter_gain

    @property
    def covariance(self) -> Array | None:
        """The error covariance, before the measurement if discrete. Kalman only; else None."""
        return self._design.covariance

    @property
    def filtered_covariance(self) -> Array | None:
        """The error covariance after the measurement. Discrete Kalman only; else None."""
        return self._design.filtered_covariance

    @property
    def gamma(self) -> float | None:
        """The bound on the gain from noise to error. `hinf_observer` only; else None."""
        return self._design.gamma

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
            The guess, by default zero. For full order it is the estimate before the first
            measurement.
        y0 : array_like, optional
            The first measurement. A reduced-order observer then starts from the estimate
            nearest `initial_estimate` that agrees with it.
        u0 : array_like, optional
            The first input. Needed with `y0` where the plant has feedthrough.
        xhat0 : array_like, optional
            An older name for `initial_estimate`.

        Returns
        -------
        ndarray
            The state to pass to `control.forced_response`.
        """
        model = self._model
        equations = self._equations
        value, name = initial_estimate_argument(initial_estimate, xhat0)
        guess = as_vector(
            0 if value is None else value,
            name,
            [self.output_labels, model.states],
            "state of the plant",
        )
        if y0 is None:
            return equations.T @ guess
        y = as_vector(y0, "y0", model.sensors.labels, "sensor")
        u = as_vector(0 if u0 is None else u0, "u0", model.inputs.labels, "input")
        from_guess, from_sensors = equations.start_maps(model.C)
        if u0 is None and (from_sensors @ model.D).any():
            raise ValueError(
                "u0 is needed with y0, because the input feeds through to the sensors."
            )
        return from_guess @ guess + from_sensors @ (y - model.D @ u)

    def stepper(self, initial_estimate: ArrayLike = 0) -> Stepper:
        """Return an object that runs this discrete observer one sample at a time.

        Parameters
        ----------
        initial_estimate : array_like, optional
            The guess of the state before the first measurement.

        Returns
        -------
        Stepper
        """
        require_discrete(self, "A stepper")
        return Stepper(self._model, self._equations, self.output_labels, initial_estimate)

    def summary(self) -> ObserverSummary:
        """Return the poles asked for and achieved, and figures of how sound the design is.

        Returns
        -------
        ObserverSummary
            It prints as a table, in a terminal or a notebook.
        """
        return summarise(self._title(), self._model, self._equations, self._design)

    @property
    def _model(self) -> LinearModel:
        return relabelled(self._designed_on, self.input_labels)

    @property
    def _equations(self) -> Equations:
        p = len(self._model.sensors)
        Gy = self.B[:, :p]
        Gu = self.B[:, p:]
        N = self.D[:, :p]
        return Equations(self.A, Gy, Gu, self._state_map, self.C, N, self._model.D)

    def _title(self) -> str:
        return f"{self._design.kind} observer, {plural(self.nstates, 'state')}"

    def __repr__(self) -> str:
        dt = f", dt={self.dt}" if self.dt else ""
        signals = f"{self.input_labels} -> {self.output_labels}"
        return f"<Observer {self.name}: {self._title()}, {signals}{dt}>"

    def __getstate__(self) -> dict[str, Any]:
        labels = stored.labels_of(self)
        return stored.to_record(self._model, self._equations, self._design, self.name, labels)

    def __setstate__(self, record: dict[str, Any]) -> None:
        model, equations, design, name, labels = stored.from_record(record)
        Observer.__init__(self, model, equations, design, name)
        self.update_names(**labels)


def checked_observer(
    model: LinearModel, equations: Equations, design: Design, name: str | None
) -> Observer:
    """Return the observer that a design has chosen, once it is seen to converge to the state."""
    warn_of_bias(model, equations)
    return Observer(model, equations, design, name)


def sampling_advice(system: Any) -> str:
    """Return what to add to the refusal of a system, if it may be a sampled controller."""
    if not (isinstance(system, ct.StateSpace) and system.name.endswith("$sampled")):
        return ""
    return (
        " To sample a controller, give dt= to servo_controller: its sample(dt) is a plain system."
    )


def as_observer(observer: Any) -> Observer:
    """Refuse anything but a linear observer."""
    if not isinstance(observer, Observer):
        advice = (
            "Make one with a design function; for a gain of your own, "
            "full_order_observer(sys, gain=L)."
        )
        if isinstance(observer, ct.StateSpace) and observer.name.endswith("$sampled"):
            advice = (
                "An observer's own sample(dt) gives a plain system, which treats the measurement "
                "as held. Design a discrete one instead: discrete_observer or kalman_observer "
                f"with dt=.{sampling_advice(observer)}"
            )
        elif type(observer).__name__ == "ScheduledObserver":
            advice = (
                "A schedule is linear only at one value of its variable: take schedule.at(value), "
                "or use loop_sweep with the variable as its parameter."
            )
        elif type(observer).__name__ == "NonlinearObserver":
            advice = "Design one on sys.linearize(...)."
        raise TypeError(
            f"observer must be a linear Observer, not {type(observer).__name__}. {advice}"
        )
    return observer


def require_discrete(observer: ct.InputOutputSystem, what: str) -> None:
    """Refuse a continuous observer for a job that runs sample by sample."""
    if not timebase(observer):
        raise ValueError(
            f"{what} needs a discrete observer, and this one is continuous. Design it on "
            "sys.sample(dt), or by discrete_observer, a nonlinear observer or kalman_observer "
            "with dt=. For a controller, give dt= to servo_controller."
        )
