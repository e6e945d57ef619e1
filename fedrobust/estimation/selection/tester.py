"""The paper's tolerant tester: judge candidate means by a few trusted samples."""

import numpy as np

from fedrobust.estimation import tuning
from fedrobust.estimation.arrays import Mask, Matrix
from fedrobust.estimation.cloud.table import Table
from fedrobust.estimation.problem import Weighting

MIN_SAMPLES = 4


def too_few(count: int) -> str:
    return f"the test needs at least {MIN_SAMPLES} trusted samples, got {count}"


def condensed(trusted: Table) -> Table:
    """At most 16 means of the samples, which test as well and add little to the Gram matrix."""
    if trusted.rows <= tuning.TRUSTED_GROUPS:
        return trusted
    # Shuffled, since samples often come sorted by class or in a repeating order.
    groups = np.array_split(
        np.random.default_rng(0).permutation(trusted.rows), tuning.TRUSTED_GROUPS
    )
    layers = [
        np.array([layer[group].mean(axis=0, dtype=np.float64) for group in groups])
        for layer in trusted.clients[0]
    ]
    return Table([layers])


def judge(candidates: list[Weighting], trusted: Matrix) -> tuple[Mask, Mask]:
    """Which candidates are as near the trusted mean as they claim, and which no other beats.

    The mean of ⟨x − μ̂, y − μ̂⟩ over pairs of samples is an unbiased estimate of ‖μ̂ − μ‖². Between
    two candidates, all of its noise cancels but that along the line through them, so the second
    test needs no more samples as the dimension grows. The first candidate is the most cautious.
    """
    count = len(trusted)
    if not np.isfinite(trusted).all():  # out of range
        return np.zeros(len(candidates), dtype=bool), np.ones(len(candidates), dtype=bool)
    offsets = trusted.astype(np.float64) - np.array([each.mean for each in candidates])[:, None]
    others = (offsets.sum(axis=1, keepdims=True) - offsets) / (count - 1)
    evidence = (offsets * others).sum(axis=2)  # (candidates, samples)
    tolerances = np.array([_tolerance(each, candidates[0]) for each in candidates])
    passed = _lower_limit(evidence, 1 - tuning.FAIL_RISK) <= tolerances**2
    margins = _lower_limit(evidence[:, None] - evidence, 1 - tuning.BEATEN_RISK)
    return passed, (margins <= 1e-6 * tolerances[:, None] ** 2).all(axis=1)


def _lower_limit(evidence: Matrix, level: float) -> Matrix:
    """A lower confidence limit for the all-pairs mean, with the jackknife's standard error."""
    from scipy.special import stdtrit  # slow to import

    count = evidence.shape[-1]
    error = 2 * (count - 1) / (count - 2) * evidence.std(axis=-1, ddof=1) / count**0.5
    return np.asarray(evidence.mean(axis=-1) - stdtrit(count - 1, level) * error)


def _tolerance(candidate: Weighting, cautious: Weighting) -> float:
    """Sampling error plus what the candidate's budgets allow, at spreads no attacker inflated."""
    problem = candidate.problem
    deviations = cautious.batch_means - cautious.mean
    variance = float(cautious.clients @ np.einsum("ij,ij->i", deviations, deviations))
    effective = float(candidate.clients @ candidate.clients)
    between, within = problem.odds
    along_top = (
        (effective * cautious.between) ** 0.5
        + (between * cautious.between) ** 0.5
        + (within * cautious.within) ** 0.5
    )
    return float((variance * effective) ** 0.5 + tuning.TOLERANCE_SPREADS * along_top)
