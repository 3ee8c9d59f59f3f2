"""State observers, Kalman filters and observer-based controllers for python-control.

You have a plant and a feedback gain, but cannot measure every state::

    observer = co.kalman_observer(plant, QN, RN)          # or full_order_observer(plant, poles)
    loop = co.combine_with_feedback(plant, observer, K)   # u = r - K xhat
    print(co.loop_analysis(plant, observer, K))           # gain and phase margins

Observers, controllers and loops are ordinary python-control systems. A result that is doubtful
comes with an `ObserverWarning`. These are the functions, by job; each has a ``help`` of its own.

Design an observer
------------------
full_order_observer        Luenberger observer, by pole placement
discrete_observer          the same in discrete time: prediction or current form, deadbeat
reduced_order_observer     minimum-order observer, for only the unmeasured states
luenberger_observer        Luenberger's general form, from a Sylvester equation
kalman_observer            steady-state Kalman filter (LQE)
ltr_observer               Kalman filter for loop transfer recovery (LQG/LTR)
hinf_observer              H-infinity filter
unknown_input_observer     observer that is decoupled from an unknown input (UIO)
add_disturbance_model      augment a plant, for a disturbance or extended state observer (ADRC)
nonlinear_observer         constant-gain observer for a nonlinear plant
extended_kalman_observer   extended Kalman filter (EKF), as a system

Gains and observability
-----------------------
observer_gain              the gain L alone
faster_poles               observer poles from the controller's
observability              unobservable modes, and whether the plant is detectable
observability_form         the plant with its output and that output's derivatives as states
reconstruct_state          the state from derivatives of the output and input
riccati_response           the Kalman filter's covariance and gain over time

Close the loop
--------------
combine_with_feedback      the closed loop of plant, observer and state feedback
servo_controller           controller: a gain or a PID, with limits, anti-windup and a predictor
add_integrators            augment a plant, to design integral action
gain_schedule              an observer or a controller along a variable, checked between its points
loop_response              simulate the loop, with saturation, sampling and delay
observer_controller        the compensator alone

Analyse a design
----------------
loop_analysis              gain margin, phase margin, delay and disk margins, gang of four
loop_sweep                 the margins over a range of plants, or of several designs
loop_transfer              the open loop, for Bode and Nyquist plots
loop_recovery              how the margins recover as LTR's q grows
compare_observers          speed against noise, for several observers
error_system               the system from noise to estimation error

Estimate from recorded data
---------------------------
observer_response          run any observer over a log
kalman_response            Kalman filter, RTS smoother, EKF, UKF, moving-horizon estimation (MHE)
fit_noise                  the noise covariances, by maximum likelihood
fit_model                  physical parameters too: grey-box identification

Run in real time
----------------
kalman_stepper             a live Kalman filter, EKF or UKF
export_c                   C99 code for an observer, a controller or a live filter

A discrete observer or controller also runs one sample at a time, through its ``stepper()``.
"""

from .analysis.comparison import ObserverComparison, compare_observers
from .analysis.error_system import error_system
from .analysis.loop_analysis import LoopAnalysis, loop_analysis, loop_transfer
from .analysis.margins import Margins
from .analysis.recovery import LoopRecovery, loop_recovery
from .analysis.sweep import loop_sweep
from .analysis.sweep_results import LoopSweep
from .controller.stepper import ControllerStepper
from .controller.system import (
    Controller,
    LinearController,
    NonlinearController,
    servo_controller,
)
from .design.constant_gain import nonlinear_observer
from .design.discrete import discrete_observer
from .design.disturbance import add_disturbance_model
from .design.extended_kalman import extended_kalman_observer
from .design.full_order import full_order_observer
from .design.gain import faster_poles, observer_gain
from .design.hinf import hinf_observer
from .design.integrators import add_integrators
from .design.kalman import kalman_observer
from .design.ltr import ltr_observer
from .design.luenberger import luenberger_observer
from .design.observability import (
    Observability,
    observability,
    observability_form,
    reconstruct_state,
)
from .design.reduced_order import reduced_order_observer
from .design.unknown_input import unknown_input_observer
from .display.version import __version__ as __version__
from .errors import NotDetectableError, NotObservableError, ObserverWarning
from .estimation.diagnostics import Diagnostics
from .estimation.fitting.fit import fit_model, fit_noise
from .estimation.fitting.results import ModelFit, NoiseFit
from .estimation.live.stepper import KalmanStepper, kalman_stepper
from .estimation.responses import kalman_response, observer_response
from .estimation.results import EstimateResponse
from .estimation.riccati import RiccatiResponse, riccati_response
from .export.c_source import CSource, export_c
from .loop.closed_linear import ClosedLoop
from .loop.closed_nonlinear import NonlinearClosedLoop
from .loop.combine import combine_with_feedback
from .loop.compensator import observer_controller
from .loop.simulation.response import LoopResponse, loop_response
from .observer.linear import Observer
from .observer.nonlinear import NonlinearObserver
from .observer.stepper import Stepper
from .observer.summary import ObserverSummary
from .schedule.stepper import ScheduledStepper
from .schedule.systems import Schedule, ScheduledController, ScheduledObserver, gain_schedule

__all__ = [
    "CSource",
    "ClosedLoop",
    "Controller",
    "ControllerStepper",
    "Diagnostics",
    "EstimateResponse",
    "KalmanStepper",
    "LinearController",
    "LoopAnalysis",
    "LoopRecovery",
    "LoopResponse",
    "LoopSweep",
    "Margins",
    "ModelFit",
    "NoiseFit",
    "NonlinearClosedLoop",
    "NonlinearController",
    "NonlinearObserver",
    "NotDetectableError",
    "NotObservableError",
    "Observability",
    "Observer",
    "ObserverComparison",
    "ObserverSummary",
    "ObserverWarning",
    "RiccatiResponse",
    "Schedule",
    "ScheduledController",
    "ScheduledObserver",
    "ScheduledStepper",
    "Stepper",
    "add_disturbance_model",
    "add_integrators",
    "combine_with_feedback",
    "compare_observers",
    "discrete_observer",
    "error_system",
    "export_c",
    "extended_kalman_observer",
    "faster_poles",
    "fit_model",
    "fit_noise",
    "full_order_observer",
    "gain_schedule",
    "hinf_observer",
    "kalman_observer",
    "kalman_response",
    "kalman_stepper",
    "loop_analysis",
    "loop_recovery",
    "loop_response",
    "loop_sweep",
    "loop_transfer",
    "ltr_observer",
    "luenberger_observer",
    "nonlinear_observer",
    "observability",
    "observability_form",
    "observer_controller",
    "observer_gain",
    "observer_response",
    "reconstruct_state",
    "reduced_order_observer",
    "riccati_response",
    "servo_controller",
    "unknown_input_observer",
]
