"""Run a discrete scheduled observer one sample at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.values import as_sample, as_vector
from ..model.encoding import decode, encode
from ..numerics.angles import wrapped_at
from ..numerics.dense import Array
from ..observer.parts import schedule_of
from ..observer.scheduled import INPUT
from ..observer.stored import FORMAT, require_format


class ScheduledStepper:
    """A discrete `ScheduledObserver` in a real-time loop. It is used as a `Stepper` is.

    See Also
    --------
    gain_schedule : Make the observer, whose ``stepper()`` gives this.
    """

    __module__ = "control_observers"

    def __init__(self, observer: Any, initial_estimate: ArrayLike) -> None:
        self._observer = observer
        dynamics = schedule_of(observer)
        assert dynamics is not None
        self._dynamics = dynamics
        self.reset(initial_estimate)

    @property
    def innovation(self) -> Array:
        """Each measurement of the latest `correct` less its prediction; NaN for none."""
        return self._now["innovation"].copy()

    @property
    def missing(self) -> Array:
        """For each sensor, how many samples in a row have had no measurement of it."""
        return self._now["missing"].astype(int)

    def reset(self, initial_estimate: ArrayLike = 0) -> None:
        """Start again.

        Parameters
        ----------
        initial_estimate : array_like, optional
            The estimate of the state before the next measurement.
        """
        model = self._dynamics.model
        labels = [self._observer.output_labels, model.states]
        guess = as_vector(initial_estimate, "initial_estimate", labels, "state")
        none = np.full(len(model.sensors), np.nan)
        z = self._dynamics.start(0.0, guess, None, np.zeros(0), {})
        self._now = {"z": z, "y": none, "innovation": none}
        self._now |= {key: np.zeros(len(none)) for key in ("missing", "missing_before")}

    def correct(self, y: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Take this sample's measurements, and return the estimate.

        Parameters
        ----------
        y : array_like
            One value for each sensor, in order or by label. NaN is no reading.
        u : array_like, optional
            The known inputs. They are needed if the estimate depends on them, as one in current
            form does on a variable that is an input.

        Returns
        -------
        ndarray
        """
        dynamics = self._dynamics
        y = as_sample(y, "y", dynamics.model.sensors.labels, "sensor", gaps=True)
        if u is None and not dynamics.needs_input:
            u = np.zeros(len(dynamics.model.inputs))
            if dynamics.source == INPUT:
                u[dynamics.index] = np.nan
        arguments: Any = (0.0, self._now["z"], y, self._inputs(u), {})
        self._now |= {"y": y, "innovation": dynamics.innovation(*arguments)}
        self._count_missing()
        return wrapped_at(dynamics.estimate(*arguments), dynamics.angles.states)

    def predict(self, u: ArrayLike | None = None) -> None:
        """Advance to the next sample.

        Parameters
        ----------
        u : array_like, optional
            The known inputs over this sample, with the variable if it is one of them.
        """
        now = self._now
        z = self._dynamics.advance(0.0, now["z"], now["y"], self._inputs(u), {})
        self._count_missing()
        now |= {"z": z, "y": np.full(len(now["y"]), np.nan), "missing_before": now["missing"]}

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "observer": self._observer, "now": encode(self._now)}

    def __setstate__(self, record: dict[str, Any]) -> None:
        require_format(record)
        ScheduledStepper.__init__(self, record["observer"], 0)
        self._now = decode(record["now"])

    def _count_missing(self) -> None:
        now = self._now
        now["missing"] = np.where(np.isnan(now["y"]), now["missing_before"] + 1, 0)

    def _inputs(self, u: Any) -> Array:
        labels = self._dynamics.model.inputs.labels
        if u is None and labels:
            raise ValueError("u is needed here: this step of the observer depends on the input.")
        return self._dynamics.as_inputs(0 if u is None else u, "u", labels)
