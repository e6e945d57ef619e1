"""Run cvxpy's solvers so that a failure is one kind of error, and Ctrl-C is not one of them.

Importing this module imports cvxpy, which takes a second.
"""

import signal
import warnings
from typing import Any

import cvxpy
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

cp: Any = cvxpy  # Its atoms are not typed.

ROUGH_TOLERANCE = 1e-3
_MAX_ITERATIONS = 2500  # of SCS; its answer changes little after these
_SOLVED = (cvxpy.OPTIMAL, cvxpy.OPTIMAL_INACCURATE)  # Callers check the answer, not the status.
_SCS_INTERRUPTED = -5


class _InterruptibleScs(SCS):
    """SCS catches Ctrl-C itself and merely reports a status. This passes the signal on.

    One that arrives while SCS sets itself up, a tenth of the time, leaves no trace to pass on.
    """

    def name(self) -> str:
        return "INTERRUPTIBLE_SCS"

    def solve_via_data(self, *args: Any, **options: Any) -> Any:
        result = super().solve_via_data(*args, **options)
        if result["info"]["status_val"] == _SCS_INTERRUPTED:
            signal.raise_signal(signal.SIGINT)
        return result


_SCS = _InterruptibleScs()


def solve_accurately(problem: cvxpy.Problem) -> bool:
    """By Clarabel's interior-point method. False if there is no solution.

    Its dual variables are good enough to be checked, and it leaves Ctrl-C to Python.
    """
    return _solve(problem, solver=cvxpy.CLARABEL)


def solve_roughly(problem: cvxpy.Problem, is_warm: bool) -> bool:
    """By SCS, which is many times faster on large programs. False if there is no solution."""
    limits = {"eps_abs": ROUGH_TOLERANCE, "eps_rel": ROUGH_TOLERANCE, "max_iters": _MAX_ITERATIONS}
    return _solve(problem, solver=_SCS, warm_start=is_warm, **limits)


def _solve(problem: Any, **options: Any) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(ignore_dpp=True, **options)  # Compiling for reuse costs more than it saves.
    return problem.status in _SOLVED
