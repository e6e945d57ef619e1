"""What the stages of a round hand on: first weights, then their proof, and at last a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from fedrobust.defence.evidence import Evidence
from fedrobust.estimation.arrays import Mask, Matrix, Vector, normalised
from fedrobust.estimation.certificate import Certificate
from fedrobust.estimation.pipeline import Solution
from fedrobust.estimation.problem import Problem, Weighting
from fedrobust.estimation.sos.proof import Proof
from fedrobust.reporting.report import Vote
from fedrobust.screening.npy import Model


@dataclass(frozen=True)
class Draft:
    """A round's result so far. Vectors and masks have an entry for each of `Evidence.nodes`."""

    weights: Vector  # they sum to 1
    samples: Vector  # the weights within each reply's batch, one for each sample
    fair: Vector  # what the weights would be if no reply were doubted
    held: Mask  # the replies that get no weight, unless the proof needs them
    problem: Problem  # of the replies that the filter was given
    is_filtered: Mask  # which replies those are
    solution: Solution | None = None
    is_deliberate: bool = False  # An option or a vote set the weights, so the proof leaves them.
    step: float = 1.0  # the share of the weighted mean's step that is taken
    novel: Vector | None = None  # the backdoor guard's finding: 1, 0, or NaN for none

    proof: Proof | None = None
    frozen: tuple[int, ...] = ()  # the measured layers that stay as they are
    model: Model | None = None
    certificate: Certificate | None = None
    lifted: Mapping[str, int] = field(default_factory=dict)  # entries raised, for each variance
    variances: Mapping[str, Matrix] = field(default_factory=dict)  # the next `State.variances`

    # For the report.
    shown: "Draft | None" = None  # whose weights it shows, if not these
    vote: Vote | None = None
    suggested_epsilon: float | None = None
    notes: tuple[str, ...] = ()
    changes: tuple[str, ...] = ()  # what was done beyond filtering
    advice: Mapping[str, str] = field(default_factory=dict)  # notes for once in a run, by topic

    @classmethod
    def equal(cls, evidence: Evidence) -> "Draft":
        """The first draft: equal weights for all usable replies."""
        cloud, count = evidence.surveyed.cloud, len(evidence.nodes)
        samples: Vector = np.ones(count)
        if cloud.has_batches:
            finite = np.concatenate([cloud.source.table.finite_rows(row) for row in range(count)])
            samples = normalised(finite.astype(np.float64), cloud.sizes)
        equal, nobody = np.full(count, 1 / count), np.zeros(count, bool)
        return cls(equal, samples, equal, nobody, Problem(cloud, cloud.in_range, 0, 0), ~nobody)

    def weighting(self, evidence: Evidence) -> Weighting:
        """The weights of the replies in `problem`."""
        rows = np.repeat(self.is_filtered, evidence.surveyed.cloud.sizes)
        return Weighting(self.problem, self.weights[self.is_filtered], self.samples[rows])

    def for_all(self, values: Vector | Mask, others: float = 0.0) -> Vector:
        """From a value for each reply in `problem`, one for each usable reply."""
        spread_out = np.full(len(self.weights), others)
        spread_out[self.is_filtered] = values
        return spread_out

    def deliberately(self, weights: Vector) -> "Draft":
        """With weights that one of the user's options asks for, if they differ from these."""
        if np.array_equal(weights, self.weights) or not weights.any():
            return self
        return replace(self, weights=weights / weights.sum(), is_deliberate=True)

    def taking(self, shares: Vector) -> "Draft":
        """With so much of each reply's step. What the shares leave of 1 is no step at all."""
        weights = shares / shares.sum() if shares.any() else self.weights
        return replace(self, weights=weights, step=min(float(shares.sum()), 1.0))

    def changed(self, sentence: str) -> "Draft":
        """With one more sentence on what was done beyond filtering."""
        return replace(self, changes=(*self.changes, sentence))


Stage: TypeAlias = Callable[[Evidence, Draft], Draft]
