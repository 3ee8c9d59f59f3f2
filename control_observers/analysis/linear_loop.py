"""The loop that is analysed: a plant, a compensator with ``u = -C y``, and a delay between them.

Its closed form ``H`` goes from a load ``c`` at the actuators and noise ``v`` at the sensors to the
control ``u`` and the outputs ``y``. Broken at some of those signals, ``T = -H[signals, signals]``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments.values import as_choice
from ..controller.algebraic_loop import solve_linear_loop
from ..controller.matrices import Maps
from ..controller.regulator import free_states
from ..controller.timing.predictor import Predictor
from ..loop.assembly import Assembly, Loop
from ..loop.hold import require_few_delay_states
from ..model.systems import Timebase
from ..numerics.dense import Array
from ..numerics.frequency.delay import Delayed, OwnDelays, pade, shift_register, with_delay
from ..numerics.frequency.loci import eigenvalues_of
from ..numerics.frequency.measured import Measured, MeasuredPlant, closed_response
from ..numerics.frequency.response import Complementary, Response
from ..numerics.interconnection import (
    Matrices,
    connected,
    in_feedback,
    selected,
    series,
    side_by_side,
)
from .free_modes import SplitResponse, split_response


@dataclass(frozen=True)
class LinearLoop:
    """Frequencies are in rad/s, or in radians per sample if it is discrete."""

    #: From the commands to the sensors, in the loop's timebase and without `delay`.
    plant: Matrices | MeasuredPlant
    #: An observer-based loop, which has the plant too; or else the compensator's matrices.
    controller: Loop | Matrices
    dt: Timebase
    actuators: tuple[str, ...]
    sensors: tuple[str, ...]
    delay: float = 0  #: in seconds; in a discrete loop, in whole samples
    free: tuple[str, ...] = ()  #: the states that the design leaves to drift

    @classmethod
    def of(cls, loop: Loop, delay: float = 0) -> "LinearLoop":
        """Return an observer-based loop. If it is continuous, it may have a ``delay``."""
        if loop.hold.is_long:
            delay = loop.hold.whole
            loop = replace(loop, hold=loop.hold.shortened())
        labels = (loop.actuator_labels, loop.model.sensors.labels)
        return cls(
            loop.driven_part(),
            loop,
            loop.wiring.dt,
            *labels,
            delay,
            free_states(loop.model, loop.law),
        )

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels of the signals of ``H``: the actuators, and then the sensors."""
        return self.actuators + self.sensors

    @property
    def inputs(self) -> list[int]:
        """The positions of the actuators in ``H``."""
        return list(range(len(self.actuators)))

    @property
    def outputs(self) -> list[int]:
        """The positions of the sensors in ``H``."""
        return list(range(len(self.actuators), len(self.labels)))

    def broken_at(self, at: Any) -> list[int]:
        """Check ``at=``, and return the positions of the signals at the break."""
        as_choice(at, "at", list(dict.fromkeys(["input", "output", *self.labels])))
        if at in ("input", "output"):
            return self.inputs if at == "input" else self.outputs
        if at in self.actuators and at in self.sensors and len(self.labels) > 2:
            raise ValueError(f"at={at!r} is both an actuator and a sensor. Rename one of them.")
        return [self.labels.index(at)]

    @cached_property
    def compensator(self) -> Matrices:
        """The map from ``y`` to ``-u``."""
        return self._maps.compensator() if isinstance(self.controller, Loop) else self.controller

    # As matrices, for a plant that has them

    @cached_property
    def undelayed(self) -> Matrices:
        """``H`` without the `delay`. A predictor's transit is a last input."""
        loop = self.controller
        if not isinstance(loop, Loop):
            why = "The plant and the compensator both have feedthrough, and I + C P is singular."
            solve_linear_loop(-loop[3] @ self.plant_matrices[3], np.eye(len(loop[3])), why)
            return in_feedback(self.plant_matrices, loop)
        # The poles of the separated loop are the least sensitive.
        H = Assembly(loop, loop.same_order).matrices(("c", "v", "transit"), ("u", "y"))
        m = len(self.actuators)
        outputs = self.inputs + [m + k for k in loop.wiring.sensors]
        return selected(H, outputs, list(range(H[1].shape[1])))

    def closed_matrices(self, frequency: float) -> Matrices:
        """Return ``H``, with a model of the delay that is right up to a frequency."""
        H = self.undelayed
        if self._predictor is not None:
            require_few_delay_states(self._predictor.kept * len(self.actuators))
            H = self._predictor.with_delay_states(H)
        if not self.delay:
            return H
        m = len(self.actuators)
        size = len(self.labels)
        # The delay takes u + c_outside, and gives u + c.
        wires = np.zeros((size + m, size + m))
        wires[:m, :m] = -np.eye(m)
        wires[:m, size:] = np.eye(m)
        wires[size:, :m] = np.eye(m)
        outside = np.vstack([np.diag([0.0] * m + [1.0] * (size - m)), np.eye(m, size)])
        both = side_by_side(H, self._delay_model(frequency))
        signals = self.inputs + self.outputs
        return selected(connected(both, wires, outside), signals, signals)

    def open_matrices(self, signals: list[int], frequency: float) -> Matrices:
        """Return ``L`` at some signals, with the other loops closed. See `closed_matrices`."""
        plant = self.plant_matrices
        if self.delay:
            plant = series(self._delay_model(frequency), plant)
        at_input = signals[0] in self.inputs
        L = series(plant, self.compensator) if at_input else series(self.compensator, plant)
        broken = self._among_its_kind(signals)
        identity = np.eye(len(L[3]))
        if len(broken) == len(identity):
            return L
        others = identity - identity[:, broken] @ identity[broken]
        return selected(connected(L, -others, identity[:, broken]), broken, [0])

    # As frequency responses

    def complementary(self, signals: list[int]) -> Complementary:
        """Return ``T`` at some signals."""
        discrete = bool(self.dt)
        if isinstance(self.plant, MeasuredPlant):
            return Measured(self.plant, self._compensator_response, signals)
        T = self.split.broken_at(signals) if self.split else None
        if self.delay or self._predictor:
            m = len(self.actuators)
            return Delayed(self._undelayed_response, m, self.delay, signals, self._own_delays)
        return T or Response(*selected(self.undelayed, signals, signals, -1), discrete)

    def closed_along(self, frequencies: Array) -> Array:
        """Return the stack of ``H``."""
        if isinstance(self.plant, MeasuredPlant):
            C = self._compensator_along(frequencies)
            return closed_response(self.plant.along(frequencies), C)
        d = np.exp(-1j * self.delay * frequencies)
        E = self._own_delays.along(frequencies) if self._own_delays else None
        return with_delay(self._undelayed_response.along(frequencies), d, len(self.actuators), E)

    def open_along(self, signals: list[int], frequencies: Array) -> Array:
        """Return the stack of ``L`` at some signals, with the other loops closed."""
        P = self._plant_response.along(frequencies)
        P = P * np.exp(-1j * self.delay * frequencies)[:, None, None]
        C = self._compensator_along(frequencies)
        L = C @ P if signals[0] in self.inputs else P @ C
        broken = self._among_its_kind(signals)
        others = [k for k in range(L.shape[1]) if k not in broken]
        # L = L[b, b] - L[b, o] (I + L[o, o])^-1 L[o, b], for the broken and the other signals
        closing = np.eye(len(others)) + L[:, others][:, :, others]
        through_others = np.linalg.solve(closing, L[:, others][:, :, broken])
        return L[:, broken][:, :, broken] - L[:, broken][:, :, others] @ through_others

    def last_crossover(self) -> float:
        """Return a frequency past which the loop gain is below 1, or else has reached its limit."""
        grid = self._undelayed_response.grid()[1:]
        loci = abs(eigenvalues_of(self.open_along(self.inputs, grid))).max(axis=1)
        is_above = loci >= max(1.0, 2 * loci[-1])
        return float(grid[min(np.flatnonzero(is_above).max(initial=0) + 1, len(grid) - 1)])

    def poles(self) -> tuple[Array, Array]:
        """Return the poles that shape the responses: of the open loop, and of `undelayed`."""
        opened = np.zeros(0) if self._predictor else self._compensator_response.poles
        if isinstance(self._plant_response, MeasuredPlant):
            return opened, np.zeros(0)
        return np.append(opened, self._plant_response.poles), self._undelayed_response.poles

    @property
    def plant_matrices(self) -> Matrices:
        """The plant, if it is not data."""
        assert not isinstance(self.plant, MeasuredPlant)
        return self.plant

    @cached_property
    def _plant_response(self) -> Response | MeasuredPlant:
        if isinstance(self.plant, MeasuredPlant):
            return self.plant
        return Response(*self.plant, bool(self.dt))

    @cached_property
    def _compensator_response(self) -> Response:
        return Response(*self.compensator, bool(self.dt))

    @cached_property
    def _undelayed_response(self) -> Response:
        return self.split or Response(*self._at_steady_gain, bool(self.dt))

    @cached_property
    def split(self) -> SplitResponse | None:
        """`undelayed` with the `free` modes split off, if the true loop has them."""
        if not self.free or isinstance(self.plant, MeasuredPlant):
            return None
        return split_response(
            self._at_steady_gain, len(self.actuators), len(self.free), bool(self.dt)
        )

    @cached_property
    def _at_steady_gain(self) -> Matrices:
        """`undelayed`, where a predictor's transit gets its steady gain from ``u``."""
        H = self.undelayed
        if self._predictor is not None:
            size = H[1].shape[1]
            wires = np.zeros((size, len(self.labels)))
            wires[len(self.labels) :, self.inputs] = self._predictor.along(np.zeros(1))[0].real
            H = connected(H, wires, np.eye(size))
        return H

    @cached_property
    def _own_delays(self) -> OwnDelays | None:
        if (predictor := self._predictor) is None:
            return None
        steady = predictor.along(np.zeros(1))
        return OwnDelays(lambda frequencies: predictor.along(frequencies) - steady, predictor.kept)

    @property
    def _predictor(self) -> Predictor | None:
        return self.controller.law.predictor if isinstance(self.controller, Loop) else None

    @cached_property
    def _maps(self) -> Maps:
        assert isinstance(self.controller, Loop)
        return Maps.of(self.controller.model, self.controller.equations, self.controller.law)

    def _compensator_along(self, frequencies: Array) -> Array:
        if self._predictor is None:
            return self._compensator_response.along(frequencies)
        return self._maps.compensator_along(frequencies)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def _delay_model(self, frequency: float) -> Matrices:
        require_few_delay_states(int(self.delay) * len(self.actuators) * bool(self.dt))
        if self.dt:
            one = shift_register(int(self.delay))
        else:
            one = pade(
                self.delay, frequency, np.trace(self.compensator[3] @ self.plant_matrices[3])
            )
        return side_by_side(*[one] * len(self.actuators))

    def _among_its_kind(self, signals: list[int]) -> list[int]:
        """Return positions in ``H`` as positions among the actuators, or among the sensors."""
        first = 0 if signals[0] in self.inputs else len(self.actuators)
        return [k - first for k in signals]
