"""From a table to an estimate: table → cloud → weights → proof → weighted sum.

`survey` and the weighted sum are the two passes over the data. All between them works on the small
cloud alone. The defence calls the same functions, with stages of its own in between.
"""

from dataclasses import dataclass, replace

import numpy as np

from fedrobust.estimation.alarm import Alarm, raise_alarm
from fedrobust.estimation.arrays import Mask, Vector, split
from fedrobust.estimation.cloud.cloud import Budgets, Cloud, embed
from fedrobust.estimation.cloud.measuring import Source
from fedrobust.estimation.cloud.table import Table
from fedrobust.estimation.estimate import Estimate
from fedrobust.estimation.plan import Options, Plan, System
from fedrobust.estimation.problem import Problem, Weighting
from fedrobust.estimation.pulling import pull
from fedrobust.estimation.selection import MIN_SAMPLES, choose_shares, condensed, too_few
from fedrobust.estimation.solving import Fit
from fedrobust.estimation.sos import sdp
from fedrobust.estimation.sos.proof import Proof, made_safe, proof_as_is

_MISSED_BOUNDS = (
    "no weights were found that meet the paper's bound for this sigma, so the least spread was "
    "sought instead; sigma, alpha or epsilon is too small, or there are too few clients for the "
    "dimension"
)


@dataclass(frozen=True)
class Solution:
    """The solver's weights, and how they came about. Only the SDP's come with a `proof`."""

    plan: Plan
    weighting: Weighting
    proof: Proof | None
    alpha: float
    solver: str
    notes: tuple[str, ...]
    alarm: Alarm | None
    verified: bool | None


@np.errstate(all="ignore")  # Hostile values overflow, and their rows are dropped.
def estimate_cloud(aggregator: Options, cloud: Cloud) -> Estimate:
    """All steps after the survey, in a row."""
    solution = filtered(aggregator, cloud)
    weighting, alarm = solution.weighting, solution.alarm
    if np.array_equal(pulled := pulled_weights(weighting), weighting.clients):
        proof = solution.proof or made_safe(weighting)
    else:
        proof = proof_as_is(replace(weighting, clients=pulled))
    weighting, epsilon = proof.weighting, weighting.problem.epsilon
    return Estimate(
        cloud.mean(weighting.rows),
        weighting.clients,
        _sample_weights(weighting) if solution.plan.system is System.B else None,
        cloud.rejected,
        epsilon,
        solution.alpha,
        solution.solver,
        weighting.certificate(proof.ratio),
        (*solution.notes, *([alarm.note(epsilon)] if alarm else [])),
        alarm.epsilon if alarm else None,
        solution.verified,
    )


@np.errstate(all="ignore")
def survey(
    aggregator: Options,
    table: Table,
    trusted: Table | None = None,
    landmarks: Table | None = None,
    *,
    may_raise_epsilon: bool = False,
) -> Cloud:
    """Reduce the table to a cloud. Raises `NoUsableRows` if every client is rejected.

    With `may_raise_epsilon`, a minority that stands apart loses its weight even if it is more than
    ε allows. `landmarks` are rows from which the clients' distances are wanted.
    """
    plan = Plan.of(aggregator, int(table.sizes.min()))
    table = table.of_means() if plan.system is System.A else table
    if plan.wants_sdp:
        sdp.check_size(table)
    source = Source(table, trusted and condensed(trusted), landmarks, plan.batch_size)
    epsilon, alpha = plan.budgets(*plan.largest)
    budgets = Budgets(epsilon, alpha, may_raise_epsilon and epsilon > 0)
    return embed(source, budgets, by_layer=plan.sigma is None)  # sigma is in the model's units.


@np.errstate(all="ignore")
def filtered(aggregator: Options, cloud: Cloud, vouched: Mask | None = None) -> Solution:
    """Run the solver, with a larger ε if the alarm calls for one and the cloud allows it."""
    plan, notes = Plan.of(aggregator, cloud.source.smallest_batch), []
    if 0 < len(cloud.trusted) < MIN_SAMPLES:
        notes.append(f"{too_few(len(cloud.trusted))}; went on without them")
        cloud = replace(cloud, trusted=cloud.trusted[:0])
    widest = Problem.of(cloud, *plan.budgets(*plan.largest), vouched)
    candidate, verified = choose_shares(plan, widest)
    alarm = raise_alarm(candidate.weighting, plan)
    if alarm and cloud.may_raise_epsilon and alarm.epsilon > candidate.weighting.problem.epsilon:
        raised = replace(plan, epsilon=alarm.epsilon, alpha=candidate.alpha)
        widest = Problem.of(cloud, *raised.budgets(*raised.largest), vouched)
        candidate, verified = choose_shares(raised, widest)

    weighting, proof, failure = candidate.weighting.completed(), None, candidate.sdp_failure
    if plan.wants_sdp and not failure and candidate.fit is not Fit.MEETS_BOUNDS:
        try:
            proof = sdp.minimax_proof(weighting)
            weighting = proof.weighting
        except sdp.SolverFailed as error:
            failure = str(error)
    if candidate.fit is Fit.MISSES_BOUNDS:
        notes.append(_MISSED_BOUNDS)
    if failure:
        notes.append(f"{failure}; used the spectral solver")
    if verified is False:
        notes.append("no estimate passed the test on the trusted samples")
    solver = "sdp" if plan.wants_sdp and not failure else "spectral"
    return Solution(plan, weighting, proof, candidate.alpha, solver, tuple(notes), alarm, verified)


def pulled_weights(
    weighting: Weighting, fair: Vector | None = None, floors: Vector | None = None
) -> Vector:
    """The clients' weights, moved toward the cloud's trusted samples if it has any.

    `fair` and `floors` are as in `pull`. By default the shares are equal, and there is no floor.
    """
    problem, clients = weighting.problem, weighting.clients.copy()
    cloud, live = problem.cloud, problem.live
    if len(cloud.trusted):
        fair = live * (1.0 if fair is None else fair)
        clients[live] = pull(
            weighting.batch_means[live],
            clients[live] / clients[live].sum(),
            cloud.trusted,
            cloud.landmarks,
            fair=fair[live] / fair.sum(),
            floors=np.zeros(live.sum()) if floors is None else floors[live],
            attackers=problem.attackers,
        )
        clients[~live] = 0
    return clients


def _sample_weights(weighting: Weighting) -> list[Vector]:
    batches = split(weighting.samples, weighting.problem.cloud.sizes)
    return [each if each.any() else np.full(len(each), 1 / len(each)) for each in batches]
