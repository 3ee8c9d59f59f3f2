"""The model arguments that the log, the live filter and the fit share, checked once."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ...arguments.values import as_choice, as_covariance, as_matrix
from ...design.gains.steady_state import linearised_steady_state, solve_steady_state
from ...errors import warn
from ...model.angle_units import as_angles
from ...model.encoding import restored_fields, stored_fields
from ...model.linearised import NoisyModel, nonlinear_noise_roles, require_noise_on_the_state
from ...model.noise import (
    Noise,
    as_noise,
    as_process_covariance,
    noise_input_labels,
    noise_labels,
    noise_matrices,
    noise_roles,
    warn_if_noise_is_lost,
)
from ...model.nonlinear_plant import NonlinearModel, as_model, as_params, is_nonlinear
from ...model.operating_point import OperatingPoint, as_guess
from ...model.plant import LinearModel, as_plant
from ...model.signals import Angles, indexed, state_spellings
from ...numerics.dense import Array
from ...numerics.filtering.estimate import Estimate
from ...numerics.filtering.large_variances import large_sigma_levels, resolutions
from ...numerics.filtering.projection import Bounds
from ...numerics.filtering.square_root import root, standard_deviations_from_root
from ...numerics.filtering.step import Correction, Filter
from ...numerics.filtering.transforms import Extended, SensorNoise, Unscented
from ...numerics.filtering.wide_prior import eventual_resolutions
from ...numerics.integrate import DomainError, Integrator
from ...numerics.precision import DOUBLE
from ...symbolic.libraries import casadi
from ...symbolic.tracing import Tracer
from ..contradictions import Call
from ..results import require_finite
from .arguments import Size
from .linear import DiscretisedModel
from .options import as_gate, as_horizon, as_prior_root, as_state_bounds, require_within

MOVING_HORIZON = "moving-horizon"
TRANSFORMS = {"extended": Extended, "unscented": Unscented, MOVING_HORIZON: Extended}
DIVERGED = "it or its variance overflows, as when a mode that does not decay goes unmeasured."

#: The stored keys of a `FilterModel`, and the field that each holds.
FILTER_KEYS = {
    "QN": "QN",
    "RN": "RN",
    "G": "G",
    "noises": "noises",
    "gate": "gate",
    "method": "method",
    "NN": "NN",
    "H": "H",
    "noise_inputs": "noise_inputs",
    "jacobians": "jacobians",
    "horizon": "horizon",
}
#: The stored keys of its operating point, and the field that each holds.
POINT_KEYS = {
    "x": "x",
    "u": "u",
    "y": "y",
}
BOUNDS_KEYS = {"low": "low", "high": "high"}
#: Projection keeps acting if this share of the estimates is on a bound.
OFTEN_PROJECTED = 0.1
#: An estimate within this fraction of the largest of a bound was projected onto it.
ON_A_BOUND = 1e-9


@dataclass(frozen=True)
class FilterModel:
    """A plant, its noise and the filter's options. ``G`` is None where it is a Jacobian."""

    model: LinearModel | NonlinearModel
    QN: Array
    RN: Array
    G: Array | None
    noises: tuple[str, ...]
    point: OperatingPoint
    angles: Angles
    gate: float | Array  #: infinite for none
    method: str
    NN: Array | None = None
    H: Array | None = None
    noise_inputs: list[int] | None = None
    jacobians: Any = None
    bounds: Bounds | None = None
    horizon: int = 10
    #: The keys of a nonlinear plant's ``params`` that a fit changes from run to run.
    free: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        sys: Any,
        *,
        method: Any,
        angles: Any,
        gate: Any,
        operating_point: Any,
        bounds: Any = None,
        horizon: Any = 10,
        **noise: Any,
    ) -> "FilterModel":
        """Check the arguments of `kalman_response` that describe the model."""
        if is_nonlinear(sys):
            limits = as_state_bounds(bounds, as_model(sys).states)
            model: LinearModel | NonlinearModel
            model, noise_fields = _nonlinear(sys, limits, **noise)
        else:
            model, noise_fields = _linear(sys, **noise)
            limits = as_state_bounds(bounds, model.states)
        point = OperatingPoint.of(operating_point, model)
        wrapping = as_angles(angles, model)
        if isinstance(model, NonlinearModel):
            model = point.applied_to(model)
        for k in wrapping.states:
            if limits and np.isfinite([limits.low[k], limits.high[k]]).any():
                raise ValueError(
                    f"{model.states[k]!r} has bounds, and is among the angles, which wrap. Leave "
                    "it out of one of the two."
                )
        horizon = as_horizon(horizon)
        if method != MOVING_HORIZON and horizon != cls.horizon:
            warn(f"horizon={horizon} does nothing without method={MOVING_HORIZON!r}.")
        if method == MOVING_HORIZON and not casadi.is_usable():
            raise ImportError(f"method={method!r} needs CasADi's solvers, but {casadi.failure}.")
        return cls(
            model,
            point=point,
            angles=wrapping,
            gate=as_gate(gate, model.sensors.labels),
            method=as_choice("extended" if method is None else method, "method", TRANSFORMS),
            bounds=limits,
            horizon=horizon,
            **noise_fields,
        )

    @cached_property
    def noise(self) -> Noise:
        """The noise of a linear plant."""
        assert isinstance(self.model, LinearModel)
        arguments = (self.QN, self.RN, self.NN, self.G, self.H)
        return as_noise(self.model, *arguments, sampled=not self.model.dt)

    @cached_property
    def noisy(self) -> NoisyModel:
        """A nonlinear plant with its noise."""
        assert isinstance(self.model, NonlinearModel)
        arguments = (self.QN, self.RN, self.G, self.jacobians, self.angles, self.noise_inputs)
        return NoisyModel(self.model, *arguments, self.noises, self.free)

    @cached_property
    def linear(self) -> DiscretisedModel:
        """A linear plant with its noise."""
        assert isinstance(self.model, LinearModel)
        return DiscretisedModel(self.model, self.noise, self.point)

    @cached_property
    def sensor_noise(self) -> SensorNoise:
        """The sensors' noise, as the filter's step takes it."""
        return SensorNoise.of(self.linear.R_root if self.is_linear else root(self.RN))

    @property
    def is_linear(self) -> bool:
        """Whether the plant is given by matrices."""
        return isinstance(self.model, LinearModel)

    @property
    def has_horizon(self) -> bool:
        """Whether it is a moving-horizon estimator."""
        return self.method == MOVING_HORIZON

    @cached_property
    def step_bounds(self) -> Bounds | None:
        """The bounds on the filter's states, of which any that carry noise have none."""
        if self.bounds is None:
            return None
        low, high = self.bounds
        extra = (0, self.size.n - len(self.model.states))
        return Bounds(
            np.pad(low, extra, constant_values=-np.inf), np.pad(high, extra, constant_values=np.inf)
        )

    def call(self, is_diffuse: bool, estimates: Array) -> Call:
        """Return what advice must know of the call, given some rows of its estimates."""
        bounds = self.step_bounds
        keeps_projecting = False
        if bounds is not None and not self.has_horizon:
            nearness = np.minimum(estimates - bounds.low, bounds.high - estimates)
            is_near = nearness <= ON_A_BOUND * abs(estimates).max()
            keeps_projecting = bool(is_near.any(axis=1).mean() >= OFTEN_PROJECTED)
        return Call(
            self.angles.sensors,
            self.gates,
            is_diffuse,
            self.is_linear,
            bounds is not None,
            keeps_projecting,
        )

    @property
    def is_gated(self) -> bool:
        """Whether any sensor has a gate."""
        return bool(np.isfinite(self.gate).any())

    @property
    def gates(self) -> Array:
        """Each sensor's gate."""
        return np.full(len(self.model.sensors), self.gate)

    @property
    def has_noise_states(self) -> bool:
        """Whether the filter carries correlated sensor noise as extra states."""
        return self.is_linear and self.linear.extra.size > 0

    @property
    def size(self) -> Size:
        """The size of the filter's step."""
        model = self.model
        shared = len(self.sensor_noise.shared)
        n = len(self.linear.A) if self.is_linear else len(model.states)
        if self.method == "unscented" and not self.is_linear:
            shared += n + 1
        return Size.of(n, len(model.sensors), len(model.inputs), shared)

    def guess(self, initial_estimate: Any, P0: Any) -> Array:
        """Check ``initial_estimate=``."""
        states = self.model.states
        bounds = self.bounds
        guess = as_guess(
            initial_estimate, "initial_estimate", state_spellings(states), self.point.x
        )
        if bounds is None:
            return guess
        if initial_estimate is None and isinstance(P0, str):
            return bounds.clip(guess)  # a diffuse start needs no guess
        require_within(guess, bounds, states, is_default=initial_estimate is None)
        return guess

    def step(
        self, period: float | None, t: float, x: Array, u: Array, tracer: Tracer | None = None
    ) -> Filter:
        """Return the filter's step. The typical period and the start set its `large_sigma`."""
        if self.is_linear:
            plant: Any = self.linear.transform
        else:
            integrator = None if self.model.dt else Integrator(DOUBLE.integration)
            plant = TRANSFORMS[self.method](self.noisy.using(tracer=tracer), integrator)
        large_sigma = large_sigma_levels(self.resolutions(period, t, x, u), DOUBLE)
        return Filter(
            plant,
            *self.angles,
            large_sigma,
            self.gate if self.is_gated else None,
            bounds=self.step_bounds,
            resolutions=cache(lambda: self.eventual_resolutions(period, t, x, u)),
        )

    def resolutions(self, period: float | None, t: float, x: Array, u: Array) -> Array:
        """Return the change of each state that shows in the readings, near some point."""
        A, C, W = self.linearised(period or 1.0, t, x, u)
        return resolutions(A, self._whitened(C, W))

    def eventual_resolutions(self, period: float | None, t: float, x: Array, u: Array) -> Array:
        """Do as `resolutions`, for the readings of several time constants of the plant."""
        A, C, W = self.linearised(period or 1.0, t, x, u)
        return eventual_resolutions(A, self._whitened(C, W), W)

    def _whitened(self, C: Array, W: Array) -> Array:
        """Return ``C`` in standard deviations of one step's noise, less the rows that have none."""
        noise = self.sensor_noise
        sigma = standard_deviations_from_root(np.vstack([W @ C.T, noise.shared, np.diag(noise.r)]))
        return C[sigma > 0] / sigma[sigma > 0, None]

    def design_arrays(self, step: Filter, has_U_inf: bool) -> dict[str, Array]:
        """Return what a routine is given as arguments, so that it serves whatever their values."""
        arrays = self.sensor_noise._asdict() | {"large_sigma": step.large_sigma, "gate": self.gates}
        if self.is_linear:
            arrays |= {"C": self.linear.C, "D": self.linear.D, "d": self.linear.bias}
        else:
            arrays["Q_root"] = self.noisy.Q_root
            arrays |= {"free": self.noisy.free_values} if self.free else {}
        arrays |= {} if step.bounds is None else step.bounds._asdict()
        if self.is_linear and has_U_inf and self.linear.unobservable is not None:
            arrays["unobservable"] = self.linear.unobservable
        return {name: np.ascontiguousarray(array) for name, array in arrays.items()}

    def require_sound(self, correction: Correction, t: float) -> None:
        """Stop at readings that could not be weighed, or an estimate that has overflowed."""
        if (redundant := correction.redundant).any() and np.isfinite(
            correction.conditional_sigma
        ).all():
            raise ValueError(
                f"At t = {t:g} the model leaves no uncertainty in "
                f"{self.model.sensors.labels[redundant.argmax()]!r}, so its measurement cannot be "
                "weighed. Give that sensor some noise in RN."
            )
        require_finite_estimate(correction.estimate, t)

    def start(self, P0: Any, guess: Array, period: float | None, t: float, u: Array) -> Estimate:
        """Return the estimate before the first measurement."""
        if P0 is None:
            U = root(self._steady_covariance(period, t, guess, u))
        else:
            U = as_prior_root(P0, state_spellings(self.model.states))
        diffuse = bool((abs(U) >= DOUBLE.diffuse).any())
        if self.has_noise_states:
            extra = self.linear.extra
            guess = np.pad(guess, (0, len(extra)))
            U = linalg.block_diag(U, extra)
        estimate = Estimate(guess, U, np.zeros(len(self.model.sensors)), diffuse)
        may_split = diffuse and self.is_linear and not self.has_horizon
        return self.linear.split_unobservable(estimate) if may_split else estimate

    def warn_if_noise_is_lost(self, t: float, x: Array, u: Array) -> None:
        """Warn if a nonlinear plant's noise enters through inputs that do nothing."""
        if isinstance(self.model, NonlinearModel):
            self.noisy.warn_if_noise_is_lost(t, x, u)

    def to_record(self) -> dict[str, Any]:
        """Return the stored form, in which the only objects are the user's own."""
        return stored_fields(self, FILTER_KEYS) | {
            "linear": isinstance(self.model, LinearModel),
            "model": self.model.to_record(),
            "point": stored_fields(self.point, POINT_KEYS),
            "angles": self.angles.as_lists(),
            "bounds": self.bounds and stored_fields(self.bounds, BOUNDS_KEYS),
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "FilterModel":
        """Undo `to_record`."""
        bounds = record.get("bounds") and Bounds(**restored_fields(record["bounds"], BOUNDS_KEYS))
        model = (LinearModel if record["linear"] else NonlinearModel).from_record(record["model"])
        return cls(
            replace(model, bounds=bounds) if isinstance(model, NonlinearModel) else model,
            bounds=bounds,
            point=OperatingPoint(**restored_fields(record["point"], POINT_KEYS)),
            angles=Angles.stored(record["angles"]),
            **restored_fields(record, FILTER_KEYS),
        )

    def linearised(self, length: float, t: float, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """Return ``A``, ``C`` and the noise root of one step, roughly if the plant is nonlinear."""
        if self.is_linear:
            sampled = self.linear.sampled(length / self.linear.parts(np.array([length]))[0])
            return sampled.A, self.linear.C, sampled.W
        noisy = self.noisy
        ones = np.ones(len(x))
        C = noisy.output(t, x, u, ones, np.zeros(len(self.RN), bool))[1]
        try:
            _, A, W = noisy.update(t, x, u, ones)
        except DomainError:  # the first reading may yet bring the estimate into the model's domain
            A = W = np.zeros((len(x), len(x)))
        if not self.model.dt:
            A = np.nan_to_num(linalg.expm(length * A))
            W = np.sqrt(length) * W
        return A, np.nan_to_num(C), W

    def _steady_covariance(self, period: float | None, t: float, x: Array, u: Array) -> Array:
        model = self.model
        if period is None and not model.dt:
            raise ValueError(
                "P0 is needed: a single sample of a continuous plant has no rate, and so no steady "
                "state. If the start is unknown, pass P0='diffuse'."
            )
        if isinstance(model, NonlinearModel):
            return linearised_steady_state(self.noisy, t, x, u, None if model.dt else period)
        try:
            if model.dt or period is None:
                return solve_steady_state(model, self.noise).covariance
            return solve_steady_state(
                model.sampled(period), self.noise.sampled(model, period)
            ).covariance
        except ValueError as error:
            raise type(error)(
                f"P0 is needed, as the filter has no steady state; if the start is unknown, pass "
                f"P0='diffuse'. {error}"
            ) from None


def require_finite_estimate(estimate: Estimate, t: float) -> None:
    """Stop a filter whose estimate or covariance has overflowed."""
    total = np.vdot(estimate.U, estimate.U) + estimate.mean.sum()
    if not math.isfinite(total):
        require_finite(np.array([[total]]), np.array([t]), DIVERGED)


def require_unused(case: str, **arguments: Any) -> None:
    """Refuse arguments that do not apply."""
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} does not apply to {case}. Leave it out.")


def _linear(
    sys: Any,
    QN: Any,
    RN: Any,
    NN: Any,
    G: Any,
    H: Any,
    sensors: Any,
    noise_inputs: Any,
    unknown_inputs: Any,
    **unused: Any,
) -> tuple[LinearModel, dict[str, Any]]:
    require_unused("a linear plant", **unused)
    plant, G, H = noise_roles(as_plant(sys, sensors), G, H, noise_inputs, unknown_inputs)
    defaulted = G is None
    labels = noise_labels(plant, G, noise_input_labels(sys.input_labels, noise_inputs))
    G, H = noise_matrices(plant, G, H)
    QN = as_process_covariance(QN, G, defaulted, labels)
    if defaulted:
        warn_if_noise_is_lost(QN, np.vstack([G, H]) if H.any() else G)
    RN = as_covariance(RN, "RN", plant.sensors.labels, "measured output")
    if NN is not None:
        NN = as_matrix(
            NN, "NN", labels or len(QN), plant.sensors.labels, "noises by measured outputs"
        )
    return plant, {"QN": QN, "RN": RN, "NN": NN, "G": G, "H": H, "noises": _named(labels, len(QN))}


def _nonlinear(
    sys: Any,
    bounds: Bounds | None,
    QN: Any,
    RN: Any,
    G: Any,
    sensors: Any,
    noise_inputs: Any,
    unknown_inputs: Any,
    jacobians: Any,
    params: Any,
    **unused: Any,
) -> tuple[NonlinearModel, dict[str, Any]]:
    require_unused("a nonlinear plant", **unused)
    model, entries, names = nonlinear_noise_roles(sys, G, sensors, noise_inputs, unknown_inputs)
    model = replace(model, params=as_params(model.params, params), bounds=bounds)
    noisy = NoisyModel(model, QN, RN, G, jacobians, Angles.stored(None), entries, names)
    require_noise_on_the_state(model, entries)
    noise_fields = {
        "QN": noisy.Q,
        "RN": noisy.R,
        "G": noisy.G,
        "noises": _named(names, len(noisy.Q)),
    }
    return model, noise_fields | {"noise_inputs": entries, "jacobians": noisy.jacobians}


def _named(labels: Any, count: int) -> tuple[str, ...]:
    return tuple(labels or indexed("w", count))
