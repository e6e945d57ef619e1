"""The stage "finish": prove the weights, take the second pass, and certify the model that results.

The proof outranks memory. Whenever a round is covered, weights that the records have moved are
moved back until they are certified against all replies, as if the records were all wrong.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fedrobust.defence import structure
from fedrobust.defence.context import Round
from fedrobust.defence.evidence import Evidence
from fedrobust.defence.policy import Advice
from fedrobust.defence.screen import Screened
from fedrobust.defence.sizes import MODEL
from fedrobust.defence.weighing import Weights
from fedrobust.estimation.arrays import Mask, Matrix, Vector, split
from fedrobust.estimation.budget import most_corrupt
from fedrobust.estimation.pipeline import proof_among_all
from fedrobust.estimation.sos.proof import Proof
from fedrobust.reporting.text import quote, some
from fedrobust.screening import buffers
from fedrobust.screening.npy import Layer, Model

# In ρ, the least ratio that any rule can promise. Memory may take the weights to the second, which
# leaves room under the first for holding frozen layers.
MOST_RATIO, _MOST_FOR_WEIGHTS = 3.0, 2.8


@dataclass(frozen=True)
class Outcome:
    """A round's model, and the weights with which the replies' steps entered it.

    `lifted` counts the entries of each variance that were raised to their floor, and `references`
    is what `State.variances` will become.
    """

    model: Model
    weights: Vector
    lifted: dict[str, int]
    references: dict[str, Matrix]


def prove(this: Round, evidence: Evidence, advice: Advice, weights: Weights) -> Proof:
    """The final weights with their ratio. Reports what the estimator had to say."""
    cloud, solution = evidence.surveyed.cloud, weights.solution
    aggregator, count = evidence.surveyed.aggregator, len(evidence.nodes)
    attackers = this.attackers
    if solution is not None:
        this.inbox.notes.extend(solution.notes)
        verified = None if solution.verified is None else bool(solution.verified)
        this.found.update(alpha=solution.alpha, solver=solution.solver, verified=verified)
        if isinstance(aggregator.epsilon, str):  # What it chose, and those that were out already.
            attackers = min(count - solution.weighting.problem.honest, most_corrupt(0.5, count))
    is_netted = this.is_covered and not weights.is_users
    proof, alarm = proof_among_all(
        aggregator,
        cloud,
        weights.clients,
        weights.samples,
        attackers,
        solution=solution,
        most=_MOST_FOR_WEIGHTS if is_netted else None,
    )
    if alarm is not None:
        this.inbox.notes.append(alarm.note(proof.weighting.problem.epsilon))
        this.found["suggested_epsilon"] = alarm.epsilon
    if restored := evidence.among(advice.out & (proof.weighting.clients > 0)):
        this.note_change(f"the proof gave some weight back to {this.listed(restored)}")
    return proof


def finish(
    this: Round, replies: Screened, evidence: Evidence, advice: Advice, proof: Proof, share: float
) -> Outcome:
    """Average the replies, and take a `share` of that step. The certificate covers every change."""
    weighting, layout, surveyed = proof.weighting, replies.layout, evidence.surveyed
    cloud, keys, mode = surveyed.cloud, list(layout.measured), this.settings.mode
    mean = surveyed.mean(weighting)
    layers = split(mean, np.array(cloud.source.table.widths))
    origin = MODEL if evidence.ruler is None else evidence.ruler.origin
    starts = [layer.ravel() for layer in surveyed.origins[origin]]
    for layer, key in enumerate(keys):  # A further record may hold values, or their changes.
        if key in this.further and (last := this.further[key].ravel()).size == layers[layer].size:
            is_value = _norm(layers[layer] - last) < _norm(layers[layer])
            starts[layer] = last if is_value and last.dtype.kind == "f" else starts[layer]
    moved = np.zeros(len(keys))  # how far each layer is taken from the weighted mean

    def draw_back(layer: int, kept: float) -> None:
        step = layers[layer] - starts[layer]
        moved[layer] += (1 - kept) * _norm(step)
        layers[layer][:] = starts[layer] + kept * step if kept else starts[layer]

    ratio = proof.ratio
    if mode in ("vote", "strict"):
        movers = evidence.distances[:, origin] > 0
        frozen = _frozen_layers(this, evidence, movers, weighting.clients)
        steps = np.array([_norm(layers[layer] - starts[layer]) for layer in frozen])
        held = min(
            proof.ratio_if_moved(_norm(steps * cloud.point_scales[frozen])),
            math.inf if cloud.has_batches else _ratio_if_held(proof, movers[:, frozen]),
        )
        best = weighting.problem.best_ratio
        if frozen and (held <= MOST_RATIO * best or ratio > _MOST_FOR_WEIGHTS * best):
            names = some(quote(keys[layer]) for layer in frozen)
            this.note_change(f"kept layers that too few nodes moved: {names}")
            for layer in frozen:
                draw_back(layer, 0.0)
            ratio = held
    if share < 1:
        for layer in range(len(keys)):
            draw_back(layer, share)
        ratio = proof.ratio_if_moved(_norm(moved * cloud.point_scales))

    outcome = assemble(this, replies, mean, share * weighting.clients, ~advice.out)
    raised = np.zeros(len(keys))
    for key in (key for key, count in outcome.lifted.items() if count):
        raised[keys.index(key)] = _norm(outcome.model[key].ravel() - layers[keys.index(key)])
    ratio = replace(proof, ratio=ratio).ratio_if_moved(_norm(raised * cloud.point_scales))
    certificate = weighting.certificate(ratio, _norm(moved + raised))
    this.found.update(certificate=certificate, epsilon=weighting.problem.epsilon)
    return outcome


def _frozen_layers(this: Round, evidence: Evidence, movers: Mask, weights: Vector) -> list[int]:
    """The layers that the weights would move, though all who moved them may be attackers."""
    is_frozen = (movers.sum(axis=0) <= this.attackers) & ~movers[evidence.vouched].any(axis=0)
    return np.flatnonzero(is_frozen & movers[weights > 0].any(axis=0)).tolist()


def _ratio_if_held(proof: Proof, movers: Mask) -> float:
    """The ratio once the layers with these (nodes, layers) movers are put back.

    If j of an honest set's k nodes moved some layers, the set's mean there lies within √(j/(k − j))
    spreads of where the others left them. Errors in different layers add up as squares.
    """
    honest = proof.weighting.problem.honest

    def odds(groups: Mask) -> float:
        counts = groups.sum(axis=0)
        return float((counts / (honest - counts)).sum()) if (counts < honest).all() else math.inf

    if not movers.size:
        return proof.ratio
    least = min(odds(movers.max(axis=1)[:, None]), odds(np.unique(movers, axis=1)))
    return math.sqrt(proof.ratio**2 + least)


def assemble(this: Round, replies: Screened, mean: Vector, weights: Vector, kept: Mask) -> Outcome:
    """Turn the flat mean into a model. Counters and floors go by the `kept` replies."""
    layout, settings = replies.layout, this.settings
    batches = [replies.batches[node] for node in this.inbox.replies]
    if settings.mode == "observe":
        return Outcome(buffers.assemble_plainly(layout, mean, batches, weights), weights, {}, {})
    batches = [batch for batch, is_kept in zip(batches, kept, strict=True) if is_kept]
    liars = settings.liars(len(batches))
    model, lifted = buffers.assemble(layout, mean, batches, this.current, liars)
    references = {}
    variances = buffers.statistics(model, this.current) & lifted.keys()
    for key in variances if settings.remembers else ():
        before, sent = model[key], [batch[key] for batch in batches]
        model[key], references[key] = structure.floor_variance(this, key, before, sent)
        lifted[key] = max(lifted[key], int((model[key] > before).sum()))
    return Outcome(model, weights, lifted, references)


def _norm(values: Layer) -> float:
    # Summed in float64, without a copy: the squares of a hostile step overflow float32.
    return float(np.sqrt(np.einsum("i,i", values, values, dtype=np.float64)))
