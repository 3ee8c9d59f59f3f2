"""The margins of one loop, as a result that prints."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..display.loop_plots import Mark
from ..display.text import Report, Table
from ..model.systems import Timebase, seconds_per_step, time_unit
from ..numerics.frequency.limits import Figures, Limit, Sweep
from ..numerics.frequency.response import Complementary

#: A gain margin this near to 1 needs more than four digits to show how near.
NEAR_ONE = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Margins(Report):
    """How much a loop can change before it is unstable. For an unstable loop, all None.

    With several loops these figures are simultaneous: the gain, phase and delay change alike
    in every loop, and for the disk margin each loop changes on its own.

    Attributes
    ----------
    stable : bool
        Whether every pole of the closed loop is stable, also one that a zero cancels.
    gain_limits : tuple of float
        The lower and upper gain margins: the lowest and highest stable factor on the loop gain.
        They are 0 and inf where there is no such limit.
    phase_margin : float
        The least lag or lead that destabilises, in degrees.
    delay_margin : float
        The least delay that destabilises, in seconds (samples, if ``dt`` is True). For a
        sampled loop it is approximate between whole samples; check a delay with ``delay=``.
    disk_margin : float
        The balanced disk margin, as in `control.disk_margins`; 2 is the passive ideal.
    peak_sensitivity : float
        The peak over frequency of the largest singular value of ``(I + L)^-1``.
    loops : dict of Margins
        By label, the figures of each loop while the others stay closed and unchanged.
    """

    stable: bool
    gain_limits: tuple[float, float] | None
    phase_margin: float | None
    delay_margin: float | None
    disk_margin: float | None
    peak_sensitivity: float | None
    loops: dict[str, Margins]
    _dt: Timebase = field(default=0)
    #: Where the phase margin, the lower gain limit and the upper one are taken.
    _limits: tuple[Limit, ...] = field(default=(Limit(math.nan),) * 3)

    @property
    def crossover_frequency(self) -> float | None:
        """Where the phase margin is taken, in rad/s (rad/sample, if ``dt`` is True), or None."""
        return self._frequency(self._limits[0])

    @property
    def gain_limit_frequencies(self) -> tuple[float | None, float | None]:
        """Where the loop oscillates at each gain limit, in the same unit; None without a limit."""
        return self._frequency(self._limits[1]), self._frequency(self._limits[2])

    def _frequency(self, limit: Limit) -> float | None:
        return None if limit.frequency is None else limit.frequency / seconds_per_step(self._dt)

    def _marks(self) -> list[Mark]:
        marks = []
        for limit, symbol in zip(self._limits, "ov^"):
            if (frequency := self._frequency(limit)) is not None:
                text = f"phase margin {limit.size:.3g} deg"
                text = text if symbol == "o" else f"gain limit {_factor(limit.size)}"
                marks.append(Mark(frequency, limit.loop_value, text, symbol))
        return marks

    def _tables(self) -> list[Table]:
        return margin_tables("Margins", {"": self})

    def _cells(self) -> list[str]:
        if self.gain_limits is None:
            return ["NO", *"-------"]
        rest = (self.phase_margin, self.delay_margin, self.disk_margin, self.peak_sensitivity)
        cells = ["yes", " to ".join(map(_factor, self.gain_limits)), *(f"{x:.4g}" for x in rest)]
        crossover, *limits = (
            "-" if x is None else f"{x:.4g}"
            for x in (self.crossover_frequency, *self.gain_limit_frequencies)
        )
        return [*cells, crossover, " and ".join(limits)]

    def _headings(self) -> list[str]:
        delay = f"delay margin ({time_unit(self._dt)})"
        names = ["gain limits (factor)", "phase margin (deg)", delay]
        unit = "rad/sample" if self._dt is True else "rad/s"
        frequencies = [f"crossover ({unit})", f"gain limits at ({unit})"]
        return ["stable", *names, "disk margin", "peak sensitivity", *frequencies]


def measure_margins(
    complementary: Complementary, labels: Sequence[str], dt: Timebase
) -> tuple[Margins, bool]:
    """Return the margins of a loop, and whether its poles confirm them."""
    if not complementary.stable:
        return Margins(False, None, None, None, None, None, {}, dt), True

    def margins(figures: Figures, loops: dict[str, Margins]) -> Margins:
        lower, upper, phase, delay, disk, sensitivity, _ = figures
        seconds = delay * seconds_per_step(dt)
        sizes = ((lower.size, upper.size), phase.size, seconds, disk, sensitivity)
        return Margins(True, *sizes, loops, dt, (phase, lower, upper))

    sweep = Sweep(complementary)
    together = sweep.figures()
    apart = [together] if len(labels) == 1 else [sweep.figures(k) for k in range(len(labels))]
    loops = {label: margins(figures, {}) for label, figures in zip(labels, apart)}
    return margins(together, loops), all(figures.confirmed for figures in (together, *apart))


def margin_tables(title: str, columns: dict[str, Margins]) -> list[Table]:
    """Set some loops' margins side by side, and then loop by loop if there are several."""
    first = next(iter(columns.values()))
    cells = [[name, *margins._cells()] for name, margins in columns.items()]
    several = any(len(margins.loops) > 1 for margins in columns.values())
    rows = list(zip(["", *first._headings()], *cells))
    if not several:
        return [Table(title, rows)]
    loop_rows = [
        [f"{label} {name}".strip(), *loop._cells()[1:-1]]
        for name, margins in columns.items()
        for label, loop in margins.loops.items()
    ]
    return [
        Table(f"{title}, simultaneous in all loops", rows),
        Table("Loop by loop, the others closed", [["", *first._headings()[1:-1]], *loop_rows]),
    ]


def _factor(value: float) -> str:
    """Write a gain limit with enough digits to tell it from 1."""
    distance = abs(value - 1)
    digits = 4
    if 0 < distance < NEAR_ONE:
        digits = 3 - math.floor(math.log10(distance))
    return f"{value:.{digits}g}"
