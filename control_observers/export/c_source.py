"""`export_c`, and its result."""

from __future__ import annotations

import html
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ..arguments.values import as_choice
from ..controller.build import observer_alone, require_inputs
from ..controller.system import Controller
from ..estimation.live.stepper import KalmanStepper
from ..loop.setup import as_servo
from ..observer.linear import require_discrete
from ..observer.parts import model_of
from ..symbolic.libraries import UntraceableError
from .c_text import as_identifier
from .controller.controller_code import controller_code
from .controller.observer_code import observer_code
from .filter.code import filter_code


@dataclass(frozen=True, repr=False)
class CSource:
    """Generated C code: the header and the source file that `export_c` returns.

    Attributes
    ----------
    name : str
        The prefix of every C name, and the stem of both files.
    header, source : str
        The text of ``name.h`` and of ``name.c``.

    See Also
    --------
    export_c : Generate the code.
    """

    name: str
    header: str
    source: str

    def write(self, folder: str | PathLike[str]) -> tuple[Path, Path]:
        """Write the two files, replacing any of the same names.

        Parameters
        ----------
        folder : str or path
            It is made if it does not exist.

        Returns
        -------
        header, source : pathlib.Path
        """
        Path(folder).mkdir(parents=True, exist_ok=True)
        header = Path(folder, f"{self.name}.h")
        source = Path(folder, f"{self.name}.c")
        header.write_text(self.header, "ascii")
        source.write_text(self.source, "ascii")
        return header, source

    def __repr__(self) -> str:
        return f"{self._title()}\n\n{self.header}"

    def _repr_html_(self) -> str:
        header = f"<pre>{html.escape(self.header)}</pre>"
        source = f"<pre>{html.escape(self.source)}</pre>"
        details = f"<details><summary>{self.name}.c</summary>{source}</details>"
        return f"<p><b>{html.escape(self._title())}</b></p>{header}{details}"

    def _title(self) -> str:
        lines = self.source.count("\n")
        return (
            f"<CSource {self.name}.h, {self.name}.c ({lines} lines); save them with .write(folder)>"
        )


def export_c(
    observer: Any,
    *,
    K: ArrayLike | None = None,
    name: str = "observer",
    dtype: str = "double",
    tunable: Any = (),
) -> CSource:
    """Generate C code for a discrete observer, a controller or a live Kalman filter.

    The code is C99 for embedded targets such as microcontrollers. It allocates no memory, and
    needs no library but at most the math library. Code generation prints the step that runs in
    Python, so the firmware and the simulation share their equations.

    The header declares the struct ``NAME_state``, the function ``NAME_init``, and functions that
    work as the Python stepper does::

        NAME_correct     an observer's or a filter's measurement update
        NAME_predict     its time update
        NAME_step        a controller's sample, u = sat(Kf r - K xhat - Ki xi), with anti-windup
        NAME_applied     report the input that really acted, as in manual mode
        NAME_resume      bumpless transfer, for a controller with integrators or rate limits
        NAME_selftest    repeat runs that Python recorded; it needs -DNAME_SELFTEST

    The design's matrices, limits and operating point are named constants in the source.

    Parameters
    ----------
    observer : Observer, NonlinearObserver, Controller or KalmanStepper
        Any discrete observer, a `servo_controller` of one, or the result of `kalman_stepper`.
        The functions that they were given must be traceable.
    K : array_like, optional
        An observer's feedback gain. It adds ``NAME_control(&s, r, u)``, for ``u = r - K xhat``.
    name : str, optional
        The prefix of the C names: a letter, then letters, digits and underscores.
    dtype : {'double', 'float'}, optional
        The C type of every number.
    tunable : str or list, optional
        What firmware may change while it runs, in the struct's field ``settings``: a controller's
        'K' and 'limits', a filter's 'QN', 'RN' and 'gate', and the keys of a nonlinear plant's
        ``params``. All else is constant.

    Returns
    -------
    CSource
        The text of the two files. Its ``write`` method saves them.

    Warns
    -----
    ObserverWarning
        If 'float' moves the poles, or can put the estimate off, by more than 0.1 %; or if it is
        too coarse for a filter's states, measurements or clock, for a slow rate limit, or for a
        law that counts turns.

    See Also
    --------
    discrete_observer : Design an observer in discrete time.
    servo_controller : Build a controller around it.
    kalman_stepper : Build a live Kalman filter.

    Examples
    --------
    >>> observer = co.discrete_observer(ct.ss(0, 1, 1, 0), [0.5], dt=0.01)
    >>> "int level_predict(" in co.export_c(observer, name="level").header
    True
    """
    real = as_choice(dtype, "dtype", ("double", "float"))
    name = as_identifier(name)
    if isinstance(observer, KalmanStepper):
        if K is not None:
            raise ValueError("K does not apply to a live filter. Leave it out.")
        return CSource(name, *filter_code(observer, name, real, tunable))
    is_controller = isinstance(observer, Controller)
    if not is_controller:
        model_of(observer)  # this refuses anything but an observer
    require_discrete(observer, "export_c")
    servo = observer_alone(observer) if not is_controller and K is None else as_servo(observer, K)
    if is_controller or K is not None:
        require_inputs(servo.law)
    try:
        code = controller_code if is_controller else observer_code
        return CSource(name, *code(servo, name, real, tunable))
    except UntraceableError as error:
        noun = "controller" if is_controller else "observer"
        raise ValueError(f"This {noun} cannot be exported: {error}.") from None
