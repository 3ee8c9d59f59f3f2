"""Loop transfer recovery (LQG/LTR): a sweep of the fictitious noise, against state feedback."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from control import ControlDimension, ControlPlot, StateSpace
from numpy.typing import ArrayLike
from scipy import linalg

from ..arguments.values import as_array
from ..design.ltr import design_ltr, warn_unless_recoverable
from ..display.loop_plots import Units, recovery_plot
from ..display.text import Report, Table
from ..loop.assembly import Loop
from ..model.noise import as_noisy_plant
from ..numerics.dense import Array
from ..numerics.frequency.norms import peak_gain
from ..observer.linear import Observer
from ..observer.parts import parts_of
from .arguments import Design, checked_loop
from .curves import loop_curves
from .linear_loop import LinearLoop
from .loop_analysis import LoopAnalysis, analyse, said
from .state_feedback import STATE_FEEDBACK


@dataclass(frozen=True, repr=False, eq=False)
class LoopRecovery(Report):
    """The result of `loop_recovery`. Each sequence has an entry for each ``q``.

    Attributes
    ----------
    q : ndarray
        The sizes of the fictitious noise, in the order given.
    observers : list of Observer
        The designs.
    analyses : list of LoopAnalysis
        Their margins at the plant's input.
    recovery_error : ndarray
        The peak over frequency of the difference in sensitivity from state feedback.
    state_feedback : LoopAnalysis
        The loop to be recovered.
    """

    q: Array
    observers: list[Observer]
    analyses: list[LoopAnalysis]
    recovery_error: Array
    state_feedback: LoopAnalysis

    def plot(
        self,
        *,
        omega: ArrayLike | None = None,
        dB: bool | None = None,
        Hz: bool | None = None,
        deg: bool | None = None,
        ax: Any = None,
        **options: Any,
    ) -> ControlPlot:
        """Draw the loop gain and Nyquist curve for each ``q``, and the margins against ``q``.

        Parameters
        ----------
        omega, dB, Hz, deg : optional
            As in `LoopAnalysis.plot`.
        ax : Axes or array of Axes, optional
            Four, or a single one for the loop gain alone.
        options : optional
            ``title``, and keywords for the lines, as in python-control's plots.

        Returns
        -------
        control.ControlPlot
        """
        cases = {name: analysis._case() for name, analysis in self._cases().items()}
        target = self.state_feedback
        margins = np.array([[case.phase_margin, case.disk_margin] for case in self.analyses], float)
        targets = np.array([target.phase_margin, target.disk_margin], float)
        curves = loop_curves(cases, omega, Units.of(dB, Hz, deg, target._dt is True))
        return recovery_plot(curves, self.q, margins, targets, ax, options)

    def _cases(self) -> dict[str, LoopAnalysis]:
        swept = {f"q = {q:.4g}": analysis for q, analysis in zip(self.q, self.analyses)}
        return swept | {STATE_FEEDBACK: self.state_feedback}

    def _tables(self) -> list[Table]:
        target = self.state_feedback
        rows = [
            [f"{q:.4g}", *analysis._cells(), f"{error:.3g}"]
            for q, analysis, error in zip(self.q, self.analyses, self.recovery_error)
        ]
        header = ["q", *target._headings(), "recovery error"]
        title = "Loop recovery at the plant's input"
        if target.sensitivity.ninputs > 1:
            title += ", simultaneous in all loops"
        title += self.analyses[0]._omission()
        return [Table(title, [header, *rows, [STATE_FEEDBACK, *target._cells(), ""]])]


def loop_recovery(
    sys: StateSpace,
    K: ArrayLike,
    q: ArrayLike,
    QN: ArrayLike = 0,
    RN: ArrayLike = 1,
    *,
    G: ArrayLike | None = None,
    form: str | None = None,
    noise_inputs: Any = None,
    sensors: Any = None,
    unknown_inputs: Any = None,
    integral_action: Any = None,
) -> LoopRecovery:
    """Design `ltr_observer` for several ``q``, and measure how much of the loop each recovers.

    Parameters
    ----------
    sys : StateSpace
        The plant, continuous or discrete.
    K : array_like
        The state feedback gain.
    q : array_like
        The sizes of the fictitious noise to try, such as ``[1, 10, 100, 1000]``.
    QN, RN, G, form, noise_inputs, sensors, unknown_inputs : optional
        As in `ltr_observer`.
    integral_action : bool or list, optional
        The outputs to integrate, or True for every sensor; see `combine_with_feedback`.

    Returns
    -------
    LoopRecovery
        It prints as a table, and has ``plot``.

    Warns
    -----
    ObserverWarning
        If the plant is not minimum phase, or has fewer independent sensors than inputs.

    See Also
    --------
    ltr_observer : The design for one ``q``.
    loop_analysis : The margins of one loop.

    References
    ----------
    J. C. Doyle and G. Stein, "Robustness with observers", IEEE Transactions on Automatic Control
    24(4), 607-611, 1979.
    """
    plant, noise = as_noisy_plant(sys, QN, RN, G, noise_inputs, sensors, unknown_inputs)
    sizes = np.atleast_1d(as_array(q, "q"))
    if sizes.ndim != 1 or sizes.size == 0:
        raise ControlDimension(f"q must be a list of numbers, but has shape {sizes.shape}.")
    observers = [design_ltr(plant, noise, size, form, None) for size in sizes]
    first = checked_loop(sys, Design(observers[0], K, integral_action)).controller
    assert isinstance(first, Loop)
    loops = [replace(first, equations=parts_of(observer).equations) for observer in observers]
    warn_unless_recoverable(plant)
    analyses = [said(analyse(LinearLoop.of(loop), "input")) for loop in loops]
    target = analyses[0].state_feedback
    assert target is not None  # there is no delay
    errors = np.array([_recovery_error(analysis, target) for analysis in analyses])
    return LoopRecovery(sizes, observers, analyses, errors, target)


def _recovery_error(analysis: LoopAnalysis, target: LoopAnalysis) -> float:
    """Return the H-infinity norm of the difference between two sensitivities."""
    if not (analysis.stable and target.stable):
        return math.inf
    S = analysis.sensitivity
    S_target = target.sensitivity
    A = linalg.block_diag(S.A, S_target.A)
    B = np.vstack([S.B, S_target.B])
    C = np.hstack([S.C, -S_target.C])
    return peak_gain(A, B, C, S.D - S_target.D, bool(S.dt))
