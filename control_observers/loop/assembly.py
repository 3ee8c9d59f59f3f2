"""The equations of the closed loop, from block matrices."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..controller.algebraic_loop import solve_linear_loop
from ..controller.law import Law
from ..controller.matrices import sample_on_columns, step_on_columns
from ..controller.step import State, Step
from ..model.plant import LinearModel
from ..model.systems import Matrices
from ..numerics.dense import Array, eigenvalues
from ..numerics.poles import stability_margin
from ..observer.equations import Equations
from .hold import Driven, Hold
from .ports import shared_states
from .wiring import Wiring

#: A mode grows if it lies this far outside the stable region, relative to its matrix.
GROWING = 1e-7


@dataclass(frozen=True)
class Loop:
    """The checked parts of a linear loop."""

    plant: LinearModel  #: the true one, with all its inputs and outputs
    model: LinearModel
    equations: Equations
    wiring: Wiring
    law: Law
    hold: Hold
    left_out: tuple[str, ...] = ()  #: the labels of the states that `undisturbed` took away

    @cached_property
    def driven(self) -> Driven:
        """The true plant in the loop's timebase."""
        return self.hold.driven(self.plant)

    @cached_property
    def step(self) -> Step:
        """The controller's step, for deviations with a column for each signal."""
        return step_on_columns(self.model, self.equations, self.law)

    @property
    def same_order(self) -> bool:
        """Whether the true plant and the model have the same states, and no delay."""
        return (
            self.plant.nstates == self.model.nstates
            and not (self.hold.kept or self.law.predictor)
            and self.wiring.state_map is not None
        )

    @property
    def actuator_labels(self) -> tuple[str, ...]:
        """The labels of the inputs that the law drives."""
        return self.model.inputs.pick(self.law.actuators).labels

    def driven_part(self) -> Matrices:
        """Return the true plant from the commands to the observer's sensors."""
        plant = self.driven
        sensors = self.wiring.sensors
        return plant.A, plant.Bu, plant.C[sensors], plant.Du[sensors]

    def undisturbed(self) -> "Loop":
        """Return the loop without the true plant's disturbance states, which it cannot move.

        A disturbance that grows exponentially is kept, for then the loop is not stable.
        """
        plant = self.plant.undisturbed()
        S = self.wiring.state_map
        n = self.plant.nstates
        generator = self.plant.A[plant.nstates :, plant.nstates :]
        if len(generator) == 0:
            return self
        margins = stability_margin(eigenvalues(generator), plant.discrete)
        if (
            margins.min()
            < -GROWING * abs(generator - plant.discrete * np.eye(len(generator))).max()
        ):
            return self
        wiring = replace(self.wiring, state_map=None if S is None else S[:, : plant.nstates])
        left_out = self.plant.states[plant.nstates : n]
        return replace(self, plant=plant, wiring=wiring, left_out=left_out)


class Assembly:
    """Each signal of a closed loop as a matrix that acts on the state and the inputs.

    Those are ``[x, e or z, xi]`` and ``[r, d, w, v, c, transit, u]``. ``d`` adds to the plant's
    inputs and ``c`` to the commands, both unseen by the observer. ``w`` are the inputs that it
    knows and the law does not drive. If the loop ``is_cut``, the plant is commanded by ``c`` alone.
    """

    def __init__(
        self, loop: Loop, separated: bool, closed: bool = True, is_cut: bool = False
    ) -> None:
        plant = loop.driven
        wiring = loop.wiring
        law = loop.law
        undriven = law.undriven
        sizes = {"x": len(plant.A), "observer": len(loop.equations.F), "xi": law.order}
        sizes |= {"r": law.Kf.shape[1], "d": plant.B.shape[1], "w": len(undriven)}
        sizes |= {"v": len(wiring.sensors), "c": len(law.K)}
        sizes |= {"transit": law.transit_size, "u": len(law.K)}
        edges = np.cumsum(list(sizes.values()))
        self.columns = dict(zip(sizes, np.split(np.arange(edges[-1]), edges[:-1])))
        x, state, xi, r, d, w, v, c, transit, u = np.split(np.eye(edges[-1]), edges[:-1])
        self._predictor = law.predictor
        self._undriven = [wiring.inputs[index] for index in undriven]

        loads = d.copy()
        loads[self._undriven] += w
        command = c if is_cut else u + c
        x_next = plant.A @ x + plant.B @ loads + plant.Bu @ command
        y = plant.C @ x + plant.D @ loads + plant.Du @ command
        measured = y[wiring.sensors] + v
        real = slice(loop.plant.nstates)
        step = loop.step
        sample = sample_on_columns(law, r, measured, w, transit)
        known = step.known_inputs(sample, u)
        if separated:
            state_next, xhat = _error_dynamics(loop, state, measured, known, x[real], x_next[real])
        else:
            state_next = step.advance(State(state, xi, u[:0]), sample, u)
            xhat = step.estimate(State(state, xi, u[:0]), sample, u)
        error = step.error(sample, xhat, xi)

        self.signals = {"y": y, "u": u, "x": x[real], "xhat": xhat, "tracking_error": error}
        xi_next = step.integrate(sample, xhat, xi, u, error)
        self.signals["next"] = np.vstack([x_next, state_next, xi_next])
        self.signals["unsaturated"] = step.unsaturated(sample, xhat, xi)
        self.signals["residual"] = _residual(loop, separated, state, xhat, measured, known, x[real])
        if wiring.state_map is not None:
            true, estimated = shared_states(wiring)
            self.signals["error"] = x[true] - xhat[estimated]
        if closed:
            self._eliminate_input()

    def matrices(self, inputs: tuple[str | int, ...], outputs: tuple[str, ...]) -> Matrices:
        """Return ``A, B, C, D`` between the named signals. A number is an input of the plant.

        A predictor's pending inputs are its last states, unless "transit" is among the inputs.
        """
        if self._predictor is not None and "transit" not in inputs:
            cut = self.matrices((*inputs, "transit"), ("u", *outputs))
            A, B, C, D = self._predictor.with_delay_states(cut)
            m = len(self.signals["u"])
            return A, B, C[m:], D[m:]
        moving = self.signals["next"]
        seen = np.vstack([self.signals[name] for name in outputs])
        chosen = [column for name in inputs for column in self.columns_of(name)]
        order = len(moving)
        return moving[:, :order], moving[:, chosen], seen[:, :order], seen[:, chosen]

    def columns_of(self, name: str | int) -> list[int]:
        """Return the columns of a signal. The observer is given a plant's input that it knows."""
        if isinstance(name, str):
            return self.columns[name].tolist()
        if name in self._undriven:
            return [self.columns["w"][self._undriven.index(name)]]
        return [self.columns["d"][name]]

    def _eliminate_input(self) -> None:
        v = self.signals["unsaturated"]
        rest = v.shape[1] - len(v)
        why = "With the feedthrough of sys, u does not follow from the state. Change K."
        u = solve_linear_loop(v[:, rest:], v[:, :rest], why)
        self.signals = {
            name: signal[:, :rest] + signal[:, rest:] @ u for name, signal in self.signals.items()
        }


def _residual(
    loop: Loop, separated: bool, state: Array, xhat: Array, y: Array, u: Array, x: Array
) -> Array:
    """Return ``y - C prior - D u``. The prior is ``z`` if that is an estimate, else ``xhat``."""
    model = loop.model
    equations = loop.equations
    feedthrough = model.D @ u
    if not separated:
        return y - model.C @ (state if equations.holds_estimate else xhat) - feedthrough
    # In terms of the error, so that a right model gives exact zeros.
    mismatch = y - model.C @ (loop.wiring.require_state_map("") @ x) - feedthrough
    error = state if equations.holds_estimate else equations.M @ state - equations.N @ mismatch
    return mismatch + model.C @ error


def _error_dynamics(
    loop: Loop, e: Array, y: Array, u: Array, x: Array, x_next: Array
) -> tuple[Array, Array]:
    """Drive ``e = T x - z`` by what the model gets wrong, so a right model gives exact zeros."""
    model = loop.model
    F, Gy, _, T, M, N, _ = loop.equations
    S = loop.wiring.require_state_map("coordinates='error'")
    output_mismatch = y - model.C @ (S @ x) - model.D @ u
    state_mismatch = S @ x_next - model.A @ (S @ x) - model.B @ u
    return F @ e + T @ state_mismatch - Gy @ output_mismatch, S @ x - M @ e + N @ output_mismatch
