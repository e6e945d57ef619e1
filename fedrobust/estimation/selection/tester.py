"""Judge candidate estimates by a few samples that the server trusts.

1. For each candidate μ̂, average ⟨x − μ̂, y − μ̂⟩ over all pairs of trusted samples x and y. This
   estimates the squared distance from μ̂ to the true mean, without bias.
2. A candidate *fails* if that is surely more than sampling and its own ε and α allow.
3. A candidate is *beaten* if another is surely nearer. In such a difference all noise cancels but
   that along the line through the two, so this needs no more samples as the dimension grows.

Steps 1 and 2 are the tolerant tester of Aliakbarpour, Braverman, Liu and Yin.
"""

import numpy as np

from fedrobust.estimation import tuning
from fedrobust.estimation.arrays import Mask, Matrix
from fedrobust.estimation.cloud.table import Table
from fedrobust.estimation.problem import Weighting

MIN_SAMPLES = 4


def too_few(count: int) -> str:
    return f"the test needs at least {MIN_SAMPLES} trusted samples, got {count}"


def condensed(trusted: Table) -> Table:
    """The means of a few groups of the samples, which test as well and cost less to survey."""
    if trusted.rows <= tuning.TESTER_GROUPS:
        return trusted
    # Shuffled, since samples often come sorted by class or in a repeating order.
    groups = np.array_split(
        np.random.default_rng(0).permutation(trusted.rows), tuning.TESTER_GROUPS
    )
    layers = [
        np.array([layer[group].mean(axis=0, dtype=np.float64) for group in groups])
        for layer in trusted.clients[0]
    ]
    return Table([layers])


def judge(candidates: list[Weighting], trusted: Matrix) -> tuple[Mask, Mask]:
    """Which candidates pass, and which are unbeaten. The first must have the largest ε and α."""
    count = len(trusted)
    if not np.isfinite(trusted).all():  # Samples too far out to measure confirm nothing.
        return np.zeros(len(candidates), dtype=bool), np.ones(len(candidates), dtype=bool)
    offsets = trusted.astype(np.float64) - np.array([each.mean for each in candidates])[:, None]
    others = (offsets.sum(axis=1, keepdims=True) - offsets) / (count - 1)
    evidence = (offsets * others).sum(axis=2)  # (candidates, samples)
    tolerances = np.array([_tolerance(each, candidates[0]) for each in candidates])
    passed = _lower_limit(evidence, 1 - tuning.TESTER_FAIL_RISK) <= tolerances**2
    margins = _lower_limit(evidence[:, None] - evidence, 1 - tuning.TESTER_BEATEN_RISK)
    return passed, (margins <= 1e-6 * tolerances[:, None] ** 2).all(axis=1)


def _lower_limit(evidence: Matrix, level: float) -> Matrix:
    """A lower confidence limit for the all-pairs mean, with the jackknife's standard error."""
    from scipy.special import stdtrit  # slow to import

    count = evidence.shape[-1]
    error = 2 * (count - 1) / (count - 2) * evidence.std(axis=-1, ddof=1) / count**0.5
    return np.asarray(evidence.mean(axis=-1) - stdtrit(count - 1, level) * error)


def _tolerance(candidate: Weighting, cautious: Weighting) -> float:
    """How far a sound candidate can be: sampling error, plus the bias that its ε and α allow.

    The spreads are the `cautious` candidate's. Attackers may have inflated the candidate's own.
    """
    problem = candidate.problem
    deviations = cautious.batch_means - cautious.mean
    variance = float(cautious.clients @ np.einsum("ij,ij->i", deviations, deviations))
    effective = float(candidate.clients @ candidate.clients)  # 1 / the number that count
    between, within = problem.odds
    along_top = (
        (effective * cautious.between) ** 0.5
        + (between * cautious.between) ** 0.5
        + (within * cautious.within) ** 0.5
    )
    return float((variance * effective) ** 0.5 + tuning.TESTER_TOLERANCE * along_top)
