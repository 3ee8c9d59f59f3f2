"""The quadratic programs that bring a smoothed trajectory within its bounds, solved by CasADi.

The smoother gives the trajectory's mean. Its error at each sample is ``U's``. The ``s`` obey
``s[k-1] = J[k]' s[k] + V[k]' w[k]``, and the last ``s`` and every ``w`` are independent with unit
variance. So the most likely trajectory within the bounds solves::

    minimise |s[last]|^2 + sum |w[k]|^2    subject to    low <= mean[k] + U[k]' s[k] <= high

Nothing is inverted, so a singular covariance needs no special case.
"""

import os
import threading
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from ...numerics.dense import Array
from ...numerics.filtering.projection import Bounds
from ...numerics.filtering.square_root import standard_deviations_from_root
from ...numerics.precision import DOUBLE
from ...symbolic.libraries import LOCK, casadi
from .linearised import Arrays

#: With more unknowns than this, the sparse program is quicker than the dense one.
MOST_DENSE = 400
#: What IPOPT reports after Ctrl-C.
INTERRUPTED = "NonIpopt_Exception_Thrown"
#: A diffuse row of a square-root factor counts as this many times the largest other.
VAGUE = 1e4
#: A bound holds if it does to this share of a standard deviation.
FEASIBLE = 1e-9
#: A solver's answer is accepted within this, since its own test is on a scaled problem.
ACCEPTED = 1e3 * FEASIBLE
#: IPOPT widens the bounds by the first, and ends this near to complementarity. Its defaults would
#: leave an estimate visibly off an active bound.
BOUND_RELAXATION = 1e-10
COMPLEMENTARITY = 1e-12


def least_change(kept: Arrays, means: Array, bounds: Bounds) -> Array | None:
    """Return the change of the smoothed ``means`` that meets the bounds; None if there is none."""
    low = bounds.low - means
    high = bounds.high - means
    return (_dense if means.size <= MOST_DENSE else _sparse)(kept, low, high)


def _dense(kept: Arrays, low: Array, high: Array) -> Array | None:
    """Eliminate every ``s`` but the last, and solve by DAQP, a dual active-set method."""
    count, n = low.shape
    whitened_error = np.zeros((count * n, n))
    root = np.empty((count * n, count, n))
    whitened_error[:n] = np.eye(n)
    for k in reversed(range(count)):
        root[:, k] = whitened_error @ kept["U"][k]
        whitened_error = whitened_error @ kept["J"][k]
        if k:
            whitened_error[(count - k) * n : (count - k + 1) * n] = kept["V"][k]
    root = root.reshape(count * n, -1)
    largest = abs(root).max(axis=1, keepdims=True)
    if (is_diffuse := largest > DOUBLE.unknown).any():
        size = VAGUE * (largest[~is_diffuse].max(initial=0) or 1.0)
        root = np.where(is_diffuse, root * (size / np.maximum(largest, 1)), root)

    sigma = standard_deviations_from_root(root)
    is_movable = sigma > 0
    if (~is_movable & (np.maximum(low, -high).ravel() > 0)).any():
        return None
    scale = np.where(is_movable, sigma, 1.0)
    z = _dense_program(count * n)(root / scale, low.ravel() / scale, high.ravel() / scale)
    return None if z is None else (z @ root).reshape(count, n)


class _DenseProgram:
    """Minimises ``|z|^2`` subject to ``low <= z M <= high``, on buffers, since copying is slow."""

    def __init__(self, size: int) -> None:
        ca = casadi()
        with LOCK:
            structure = {"h": ca.Sparsity.diag(size), "a": ca.Sparsity.dense(size, size)}
            options = {"error_on_fail": False, "daqp": {"primal_tol": FEASIBLE}}
            solver = ca.conic("window", "daqp", structure, options)
            self._buffer, self._solve = solver.buffer()
        self._arrays = {"h": np.ones(size), "a": np.zeros((size, size)), "g": np.zeros(size)}
        self._arrays |= {name: np.full(size, -np.inf) for name in ("lba", "lbx")}
        self._arrays |= {name: np.full(size, np.inf) for name in ("uba", "ubx")}
        for name, array in self._arrays.items():
            self._buffer.set_arg(solver.index_in(name), memoryview(array.ravel()))  # type: ignore[arg-type]
        self._results = {name: np.zeros(solver.nnz_out(name)) for name in solver.name_out()}
        for name, array in self._results.items():
            self._buffer.set_res(solver.index_out(name), memoryview(array))  # type: ignore[arg-type]
        self._lock = threading.Lock()

    def __call__(self, M: Array, low: Array, high: Array) -> Array | None:
        with self._lock:
            # CasADi stores a matrix by columns, so it takes this one as its transpose.
            self._arrays["a"][:] = M
            self._arrays["lba"][:] = low
            self._arrays["uba"][:] = high
            self._solve()
            z = self._results["x"].copy()
        moved = z @ M
        slack = ACCEPTED * (1 + abs(z).max())
        return z if ((moved >= low - slack) & (moved <= high + slack)).all() else None


_dense_program = lru_cache(maxsize=64)(_DenseProgram)
if hasattr(os, "register_at_fork"):  # a thread of the parent's may hold a program's lock
    os.register_at_fork(after_in_child=_dense_program.cache_clear)


def _sparse(kept: Arrays, low: Array, high: Array) -> Array | None:
    """Keep every ``s``, and solve by IPOPT, an interior-point method, in time linear in them."""
    count, n = low.shape
    U = kept["U"].copy()
    J = kept["J"].copy()
    V = kept["V"].copy()
    # A diffuse row is measured in units of what it moves, or it would be lost beside the rest.
    largest = abs(U).max(axis=2)
    usual = largest[largest <= DOUBLE.unknown].max(initial=0) or 1.0
    units = np.where(largest > DOUBLE.unknown, usual / np.maximum(largest, 1), 1.0)
    U *= units[:, :, None]
    J[1:] *= units[1:, :, None] / units[:-1, None]
    V[1:] /= units[:-1, None]
    sizes = np.maximum(abs(V[1:]).max(axis=2) / VAGUE, 1.0)
    V[1:] /= sizes[:, :, None]

    sigma = np.sqrt((U * U).sum(axis=1))
    if ((sigma == 0) & (np.maximum(low, -high) > 0)).any():
        return None
    scale = np.where(sigma > 0, sigma, 1.0)
    is_bounded = ((np.isfinite(low) | np.isfinite(high)) & (sigma > 0)).ravel()
    states = _transposed_blocks(U / scale[:, None]).tocsr()[is_bounded]
    # The unknowns are every s, and then every w. The constraints are s[k-1] - J's[k] - V'w[k] = 0.
    inner = (count - 1) * n
    recursion = sparse.eye(inner, count * n) - sparse.hstack(
        [sparse.csr_matrix((inner, n)), _transposed_blocks(J[1:])]
    )
    matrix = sparse.bmat([[recursion, -_transposed_blocks(V[1:])], [states, None]], "csc")
    matrix.eliminate_zeros()
    weights = np.concatenate(
        [np.zeros(inner), np.maximum(units[-1], 1 / VAGUE) ** 2, np.ones(inner)]
    )
    least = np.append(np.zeros(inner), (low / scale).ravel()[is_bounded])
    most = np.append(np.zeros(inner), (high / scale).ravel()[is_bounded])

    ca = casadi()
    with LOCK:
        z = ca.MX.sym("z", len(weights))
        A = ca.DM(matrix)
        H = ca.diag(ca.DM(weights))
        problem = {"x": z, "f": ca.dot(z, ca.DM(weights) * z) / 2, "g": ca.mtimes(A, z)}
        solver = ca.nlpsol("log", "ipopt", problem, _ipopt_options(ca, z, A, H))
        try:
            optimum = np.ravel(solver(lbg=least, ubg=most)["x"].full())
        except SystemError:  # CasADi 3.7 turns Ctrl-C into this
            if solver.stats()["return_status"] != INTERRUPTED:
                raise
        # IPOPT catches Ctrl-C. Nothing else can raise in it, since it calls no Python.
        if solver.stats()["return_status"] == INTERRUPTED:
            raise KeyboardInterrupt
        if not solver.stats()["success"]:
            return None
    return np.einsum("ki,kij->kj", optimum[: count * n].reshape(count, n), U)


def _ipopt_options(ca: Any, z: Any, A: Any, H: Any) -> dict[str, Any]:
    """Give the constant derivatives, which CasADi would take long to find for so many unknowns."""
    none = ca.MX.sym("p", 0)
    factor = ca.MX.sym("f")
    multipliers = ca.MX.sym("g", A.size1())
    ipopt = {"print_level": 0, "sb": "yes", "tol": FEASIBLE, "max_iter": 200}
    ipopt |= {"hessian_constant": "yes", "jac_c_constant": "yes", "jac_d_constant": "yes"}
    ipopt |= {"mu_strategy": "adaptive", "bound_relax_factor": BOUND_RELAXATION}
    ipopt |= {"compl_inf_tol": COMPLEMENTARITY}
    return {
        "jac_g": ca.Function("jac_g", [z, none], [ca.mtimes(A, z), A]),
        "hess_lag": ca.Function("hess_lag", [z, none, factor, multipliers], [factor * H]),
        "ipopt": ipopt,
        "print_time": False,
        "calc_lam_p": False,
    }


def _transposed_blocks(stack: Array) -> Any:
    count, n, _ = stack.shape
    layout = (stack.swapaxes(1, 2), np.arange(count), np.arange(count + 1))
    return sparse.bsr_matrix(layout, shape=(count * n, count * n))
