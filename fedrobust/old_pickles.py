"""Load the strategies that release 5157d37 pickled, which name classes that are gone.

Importing this gives those names stand-ins. The two that a strategy holds turn their contents into
version 1 of today's pickled state, and become today's classes, so no stand-in outlives the load.
"""

import copy
import sys
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any

from fedrobust.defence.engine import Engine
from fedrobust.defence.state import NodeState
from fedrobust.flower.run import Run
from fedrobust.reporting.conduct import judge

_KEPT = "rounds shares distrusted rejected silent last_reason last_fault last_suspect"


class _Attributes(SimpleNamespace):
    """Any object of which only the attributes matter."""

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state[1] if isinstance(state, tuple) else state)  # a pair if it had slots


class _Packed(list[Any]):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self[:] = state["keys"], state["values"]

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (tuple(self),)


class _Defence(Engine):
    def __setstate__(self, old: dict[str, Any]) -> None:
        self.__class__ = Engine  # type: ignore[assignment]
        ledger, writer, trusted = old["ledger"], old["_writer"], old["_trusted"]
        lists = {"vouched": old["vouched"], "excluded": old["excluded"]}
        self.__setstate__(
            {
                "version": 1,
                "options": vars(old["settings"]) | lists | {"trusted": trusted and trusted._source},
                "writer": writer and vars(writer),
                "state": _state(old),
                "reports": ledger.reports,
                "last_round": next(reversed(ledger.reports), 0) if old["_has_trained"] else None,
                "current": old["current"],
                "connected": {},
            }
        )


class _Run(Run):
    def __setstate__(self, old: dict[str, Any]) -> None:
        self.__class__ = Run  # type: ignore[assignment]
        self.__setstate__(
            {
                "version": 1,
                "defence": old["defence"],
                "stepper": vars(old["stepper"]),
                "awaited": {key: vars(sample) for key, sample in old["_awaited"].items()},
                "warned": old["_warned"],
            }
        )


def _state(defence: dict[str, Any]) -> dict[str, Any]:
    """As `State.to_plain` gives it. The probe, the alert and memory's marks have no counterpart."""
    memory, records = defence["_memory"], defence["ledger"]._records
    latest = memory._sizes._latest if memory else {}
    moved = defence["_observer"]._sizes._streaks
    nodes = [_node(each, node in moved, latest.get(node)) for node, each in records.items()]
    for node, first_bad in zip(nodes, _first_bad_rounds(defence["ledger"]), strict=True):
        node["first_bad"] = first_bad
    columns = {name: [each[name] for each in nodes] for name in (nodes[0] if nodes else ())}
    state = {
        "nodes": {"id": list(records), **columns},
        "rounds": max(columns.get("stepped", [0])),
        "said": [] if defence["_may_advise"] else ["shares"],
    }
    if memory is None:
        return state
    known = memory.structure
    votes = {"outline": known._outline_vote, "constants": known._constants_vote}
    return state | {
        "layers": memory._layers,
        "outline": known.outline and sorted(known.outline),
        "constants": sorted(known._constants),
        "counters": sorted(known._changing),
        "votes": {
            question: {node: node in vote._backers for node in vote._voters}
            for question, vote in votes.items()
            if vote.rounds
        },
    }


def _first_bad_rounds(ledger: Any) -> list[int | None]:
    """Only the reports tell. A node that was bad in the earliest one kept may always have been."""
    replayed: dict[Any, NodeState] = {}
    for report in ledger.reports.values():
        judge(replayed, copy.copy(report), NodeState)  # Reading the report itself would unpack it.
    rounds = [replayed.get(node, NodeState()).first_bad for node in ledger._records]
    earliest = min(ledger.reports, default=1)
    return [1 if each == earliest else each for each in rounds]


def _node(record: Any, has_moved: bool, latest: tuple[int, Any] | None) -> dict[str, Any]:
    conduct = record.conduct
    stepped, distances = latest or (int(has_moved), None)
    return {name: getattr(record, name) for name in _KEPT.split()} | {
        "verdict": conduct.verdict,
        "answers": conduct._rounds,
        "missed": conduct._missed,
        "suspicion": conduct._suspicion,
        "oddness": conduct._oddness,
        "signs": [
            (answer, {"lockstep" if sign == "copied" else sign: x for sign, x in signs.items()})
            for answer, signs in conduct._signs
        ],
        "stepped": stepped,
        "distances": distances,
    }


def _stand_ins(*names: str, **others: object) -> dict[str, object]:
    return dict.fromkeys(names, _Attributes) | others


_GONE = {
    "flower.defence": _stand_ins("_no_model", Defence=_Defence),
    "flower.settings": _stand_ins("Settings"),
    "flower.trusted": _stand_ins("TrustedSamples"),
    "flower.shell": {},
    "flower.shell.run": _stand_ins("Sample", Run=_Run),
    "flower.memory": {},
    "flower.memory.alert": _stand_ins("Alert"),
    "flower.memory.memory": _stand_ins("Memory"),
    "flower.memory.records": _stand_ins("Records"),
    "flower.memory.steps": _stand_ins("RecentSizes", "Ruler"),
    "flower.memory.structure": _stand_ins("Structure"),
    "flower.memory.vote": _stand_ins("Vote"),
    "flower.observing": {},
    "flower.observing.observer": _stand_ins("Observer"),
    "flower.observing.probe": _stand_ins("Probe"),
    "flower.observing.sizes": _stand_ins("Sizes"),
    "reporting.ledger": _stand_ins("Ledger", "_Record"),
    "reporting.verdicts": _stand_ins("Conduct"),
}

for _name, _contents in _GONE.items():
    _module = ModuleType(f"fedrobust.{_name}")
    vars(sys.modules.setdefault(_module.__name__, _module)).update(_contents)
vars(import_module("fedrobust.reporting.packing"))["_Packed"] = _Packed
