"""Give a true plant the input that carries a schedule's variable, if it has none."""

from typing import Any

import control as ct
import numpy as np

from ..model.nonlinear_plant import is_nonlinear
from ..model.signals import is_generic
from ..observer.parts import model_of, variable_input


def with_variable_input(sys: Any, observer: Any) -> Any:
    """Return the plant with a last input that has no effect, if only the schedule has one."""
    label = variable_input(observer, only_new=True)
    if label is None or not isinstance(sys, ct.InputOutputSystem):
        return sys
    has_it_by_position = (
        is_generic(sys.input_labels) and sys.ninputs == model_of(observer).inputs.total
    )
    if label in sys.input_labels or has_it_by_position:
        return sys
    names = {"inputs": [*sys.input_labels, label], "outputs": sys.output_labels, "name": sys.name}
    if isinstance(sys, ct.TransferFunction):
        num = [[*row, [0.0]] for row in sys.num_list]
        return ct.tf(num, [[*row, [1.0]] for row in sys.den_list], sys.dt, **names)
    names |= {"states": sys.state_labels, "dt": sys.dt}
    if not is_nonlinear(sys):
        B, D = (np.pad(matrix, [(0, 0), (0, 1)]) for matrix in (sys.B, sys.D))
        return ct.ss(sys.A, B, sys.C, D, **names)
    update = sys.updfcn
    output = sys.outfcn
    return ct.nlsys(
        lambda t, x, u, params: update(t, x, u[:-1], params),
        output and (lambda t, x, u, params: output(t, x, u[:-1], params)),
        params=sys.params,
        **names,
    )
