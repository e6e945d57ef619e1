"""From what the rounds observed of one node to its verdict, and the evidence for it.

A round may leave signs on a node. An incriminating sign adds points to its suspicion, and any
sign adds one to its oddness. Both fade with each round that the node takes part in, so a node that
is seldom sampled is judged like one that always is. A low weight is never incriminating: honest
nodes with rare data get one too.
"""

from collections.abc import Mapping
from statistics import median_low
from typing import Literal, TypeAlias

Verdict: TypeAlias = Literal["ok", "unusual", "suspect"]

# The keys of `RoundReport.observations`, which history files hold too.
LARGE_STEP = "large-step"
SMALL_STEP = "small-step"
LOCKSTEP = "lockstep"
UNRELATED = "unrelated"
REPLAY = "replay"
REPEAT = "repeat"
# Signs that come from a report's other fields.
UNUSABLE = "unusable"
LOW_WEIGHT = "low-weight"

_FADE = 0.85  # what is left of a score after one more round
_RAISED, _CLEARED = 2.5, 1.0  # points; three full signs in a row raise a verdict
_WINDOW = 12  # rounds that the evidence covers; any score fades below _CLEARED within them
_MISSED = 3  # requests in a row without an answer that make a node unusual

_GROSS_STEP = 8.0  # times the usual step
_IDLE_STEP = 1e-3


class Conduct:
    """One node's recent signs, and the verdict that follows from them."""

    __slots__ = ("_is_odd", "_is_suspect", "_oddness", "_rounds", "_signs", "_suspicion", "missed")

    def __init__(self) -> None:
        self._rounds = self.missed = 0
        self._suspicion = self._oddness = 0.0
        self._is_suspect = self._is_odd = False
        self._signs: list[tuple[int, str, float]] = []  # its own round, the sign, the sign's value

    @property
    def verdict(self) -> Verdict:
        if self._is_suspect:
            return "suspect"
        return "unusual" if self._is_odd or self.missed >= _MISSED else "ok"

    def add(self, signs: Mapping[str, float] | None, is_vouched: bool) -> None:
        """Note a round in which the node answered."""
        self._rounds += 1
        self.missed = 0
        self._suspicion *= _FADE
        self._oddness *= _FADE
        if signs:
            self._suspicion += max(_points(sign, value) for sign, value in signs.items())
            self._oddness += 1
            self._signs = self._recent() + [(self._rounds, *sign) for sign in signs.items()]
        if is_vouched:
            self._suspicion = 0.0
        self._is_suspect = self._suspicion >= (_CLEARED if self._is_suspect else _RAISED)
        self._is_odd = self._oddness >= (_CLEARED if self._is_odd else _RAISED)

    def evidence(self, last_reason: str | None) -> str:
        """The recent signs in one sentence, the gravest first."""
        values: dict[str, list[float]] = {}
        for _, sign, value in self._recent():
            values.setdefault(sign, []).append(value)

        def gravity(sign: str) -> tuple[float, int]:
            return sum(_points(sign, value) for value in values[sign]), len(values[sign])

        rounds = min(self._rounds, _WINDOW)
        clauses = [
            f"{_words(sign, median_low(values[sign]))} {_how_often(len(values[sign]), rounds)}"
            + (f" ({last_reason})" if sign == UNUSABLE else "")
            for sign in sorted(values, key=gravity, reverse=True)[:2]
        ]
        if self.missed:
            times = "time" if self.missed == 1 else f"{self.missed} times"
            clauses.append(f"failed or did not answer the last {times} it was asked")
        return ", and ".join(clauses) or f"showed nothing unusual {_how_often(None, rounds)}"

    def _recent(self) -> list[tuple[int, str, float]]:
        return [sign for sign in self._signs if sign[0] > self._rounds - _WINDOW]


def _points(sign: str, value: float) -> float:
    """How far a sign incriminates a node, from 0 to 1."""
    if sign == LARGE_STEP:
        return float(value >= _GROSS_STEP)
    if sign == SMALL_STEP:
        return float(value <= _IDLE_STEP)
    return float(sign in (UNUSABLE, LOCKSTEP, UNRELATED, REPLAY, REPEAT))


def _words(sign: str, value: float) -> str:
    if sign == SMALL_STEP and value == 0:
        return "returned the model unchanged"
    if sign in (LARGE_STEP, SMALL_STEP):
        return f"sent {float(f'{value:.2g}'):g}× the usual step"
    if sign == LOCKSTEP:
        return f"moved in lockstep with {value:.0f} other{'s' * (value != 1)}"
    return {
        UNRELATED: "sent a step unrelated to any other node's, as noise would be,",
        REPLAY: "sent the server's last step back",
        REPEAT: "repeated its previous reply",
        UNUSABLE: "sent an unusable reply",
        LOW_WEIGHT: "got under half of its share of the weight",
    }[sign]


def _how_often(count: int | None, rounds: int) -> str:
    if rounds == 1:
        return "in its only round"
    return f"in {'' if count is None else f'{count} of '}its last {rounds} rounds"
