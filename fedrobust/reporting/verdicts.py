"""From what the rounds observed of one node to its verdict, and the evidence for it.

A round may leave signs on a node. An incriminating sign adds points to its suspicion, and any
sign adds one to its oddness. Both fade with each round that the node takes part in, so a node that
is seldom sampled is judged like one that always is. A low weight is never incriminating: honest
nodes with rare data get one too.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import median_low
from typing import Literal, TypeAlias

from fedrobust.reporting.text import counted

Verdict: TypeAlias = Literal["ok", "unusual", "suspect"]
VERDICTS: tuple[Verdict, ...] = ("suspect", "unusual", "ok")

# The keys of `RoundReport.observations`, which history files hold too.
HUGE_STEP, LARGE_STEP, SMALL_STEP, TINY_STEP = "huge-step", "large-step", "small-step", "tiny-step"
UNCHANGED, REPLAY, REPEAT, STEADY = "unchanged", "replay", "repeat", "steady-signs"
LOCKSTEP, UNRELATED = "lockstep", "unrelated"
# Signs that the ledger derives.
UNUSABLE, SHARED_FAULT, LOW_WEIGHT, COPIED = "unusable", "shared-fault", "low-weight", "copied"

# Each sign's points of suspicion, and its words. A sign that an honest node shows now and then
# gets 0.8, so that it takes four rounds in a row to raise a verdict.
SIGNS = {
    HUGE_STEP: (1.0, "sent {value:g}× the usual step {often}"),
    TINY_STEP: (1.0, "sent {value:g}× the usual step {often}"),
    UNCHANGED: (1.0, "returned the model unchanged {often}"),
    REPLAY: (1.0, "sent the server's last step back {often}"),
    REPEAT: (1.0, "repeated its own previous step {often}"),
    UNUSABLE: (1.0, "sent an unusable reply {often} ({reason})"),
    LOCKSTEP: (0.8, "moved in lockstep with {others} {often} (one may be the others' original)"),
    UNRELATED: (0.8, "sent a step as unrelated to the others' as noise {often}"),
    SHARED_FAULT: (0.0, "was set aside along with most others {often} ({reason})"),
    STEADY: (0.8, "sent the same pattern of signs as before {often}"),
    COPIED: (0.0, "seems to have been copied by {others} {often}"),
    LARGE_STEP: (0.0, "sent {value:g}× the usual step {often}"),
    SMALL_STEP: (0.0, "sent {value:g}× the usual step {often}"),
    LOW_WEIGHT: (0.0, "got under half of its share of the weight {often}"),
}

_FADE = 0.85  # what is left of a score after one more round
_RAISED, _CLEARED = 2.5, 1.0  # points; three full signs in a row raise a verdict
_WINDOW = 12  # rounds that the evidence covers; in as many calm ones any score falls below _CLEARED
_MISSED = 3  # requests in a row without an answer that make a node unusual


@dataclass(slots=True)
class Conduct:
    """One node's recent signs, and the verdict that follows from them."""

    verdict: Verdict = "ok"
    _rounds: int = 0  # in which it answered
    _missed: int = 0  # requests since then
    _suspicion: float = 0.0
    _oddness: float = 0.0
    _signs: list[tuple[int, Mapping[str, float]]] = field(default_factory=list)  # by own round

    def add(self, signs: Mapping[str, float] | None, is_vouched: bool) -> None:
        """Note a round in which the node answered."""
        self._rounds += 1
        self._missed = 0
        self._suspicion *= _FADE
        self._oddness *= _FADE
        if signs:
            self._suspicion += points(signs)
            self._oddness += 1
            self._signs.append((self._rounds, signs))
            del self._signs[:-_WINDOW]
        if is_vouched:
            self._suspicion = 0.0
        if self._suspicion >= (_CLEARED if self.verdict == "suspect" else _RAISED):
            self.verdict = "suspect"
        elif self._oddness >= (_RAISED if self.verdict == "ok" else _CLEARED):
            self.verdict = "unusual"
        else:
            self.verdict = "ok"

    def miss(self) -> None:
        """Note a request that failed or went unanswered. It neither accuses nor clears."""
        self._missed += 1
        if self._missed >= _MISSED and self.verdict == "ok":
            self.verdict = "unusual"

    def evidence(self, reason: str | None) -> str:
        """The recent signs in one sentence, the gravest first.

        `reason` says why the node's last unusable reply was so.
        """
        values: dict[str, list[float]] = {}
        for own_round, signs in self._signs:
            for sign, value in signs.items() if own_round > self._rounds - _WINDOW else ():
                values.setdefault(sign, []).append(value)

        def gravity(sign: str) -> tuple[float, bool, int]:
            return SIGNS[sign][0] * len(values[sign]), sign != LOW_WEIGHT, len(values[sign])

        rounds = min(self._rounds, _WINDOW)
        clauses: list[str] = []
        for sign in sorted(values, key=gravity, reverse=True)[:2]:
            if not (clauses and sign == LOW_WEIGHT):  # which goes without saying by then
                value, often = median_low(values[sign]), _how_often(len(values[sign]), rounds)
                others = counted(int(value), "other")
                words = SIGNS[sign][1]
                clauses.append(words.format(value=value, others=others, often=often, reason=reason))
        if self._missed:
            times = "time" if self._missed == 1 else f"{self._missed} times"
            clauses.append(f"failed or did not answer the last {times} it was asked")
        return ", and ".join(clauses) or f"showed nothing unusual {_how_often(None, rounds)}"


def points(signs: Mapping[str, float]) -> float:
    """How far one round's signs incriminate a node: as far as the gravest of them does."""
    return max([SIGNS[sign][0] for sign in signs])


def _how_often(count: int | None, rounds: int) -> str:
    if rounds == 1:
        return "in its only round"
    return f"in {'' if count is None else f'{count} of '}its last {rounds} rounds"
