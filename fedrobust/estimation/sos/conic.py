"""Run cvxpy's solvers so that a failure is one kind of error, and Ctrl-C is not one of them.

Importing this module imports cvxpy, which takes a second.
"""

import signal
import warnings
from typing import Any

import cvxpy
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

cp: Any = cvxpy  # Its atoms are not typed.

_SOLVED = (cvxpy.OPTIMAL, cvxpy.OPTIMAL_INACCURATE)  # Callers check the answer, not the status.
_SCS_INTERRUPTED = -5


class _InterruptibleScs(SCS):
    """SCS catches Ctrl-C itself and merely reports a status. This passes the signal on."""

    def name(self) -> str:
        return "INTERRUPTIBLE_SCS"

    def solve_via_data(self, *args: Any, **options: Any) -> Any:
        result = super().solve_via_data(*args, **options)  # type: ignore[no-untyped-call]
        if result["info"]["status_val"] == _SCS_INTERRUPTED:
            signal.raise_signal(signal.SIGINT)
        return result


_SCS = _InterruptibleScs()


def solve_accurately(problem: cvxpy.Problem) -> None:
    """By an interior-point method, whose dual variables are good enough to be checked."""
    if not _solve(problem, solver=cvxpy.CLARABEL, max_threads=1):
        raise cvxpy.SolverError(f"status {problem.status}")


def solve_roughly(problem: cvxpy.Problem, **options: Any) -> bool:
    """By SCS, which scales to larger programs. False if there is no solution."""
    return _solve(problem, solver=_SCS, **options)


def _solve(problem: Any, **options: Any) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(**options)
    return problem.status in _SOLVED
