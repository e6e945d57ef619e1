"""Load the strategies that release 5157d37 pickled, which name classes that are gone.

Importing this gives those names stand-ins. The two that a strategy holds turn their contents into
version 1 of today's pickled state, and become today's classes, so no stand-in outlives the load.
"""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from types import SimpleNamespace
from typing import Any

from fedrobust.defence.engine import Engine
from fedrobust.flower.run import Run
from fedrobust.reporting import packing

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
        options = vars(old["settings"]) | {name: old[name] for name in ("vouched", "excluded")}
        self.__setstate__(
            {
                "version": 1,
                "options": options | {"mode": "strict", "trusted": trusted and trusted._source},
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
    for node, each in zip(records, nodes, strict=True):
        each["first_bad"] = _first_bad(node, defence["ledger"]) if each["suspicion"] else None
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


def _first_bad(node: Any, ledger: Any) -> int:
    """The first round that noted anything of a node. Before the reports that were kept, 1."""
    for number, report in ledger.reports.items():
        if node in report.rejected or any(node in each for each in report.observations.values()):
            return int(number) if number > min(ledger.reports) else 1
    return 1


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


_GONE_MODULES = """flower.defence flower.settings flower.trusted flower.shell flower.shell.run
    flower.memory flower.memory.alert flower.memory.memory flower.memory.records flower.memory.steps
    flower.memory.structure flower.memory.vote flower.observing flower.observing.observer
    flower.observing.probe flower.observing.sizes reporting.ledger reporting.verdicts"""
_GONE_NAMES = """Alert Conduct Ledger Memory Observer Probe RecentSizes Records Ruler Sample
    Settings Sizes Structure TrustedSamples Vote _Record _no_model"""

for _name in _GONE_MODULES.split():
    _module = module_from_spec(ModuleSpec(f"fedrobust.{_name}", None, is_package=True))
    vars(_module).update(
        dict.fromkeys(_GONE_NAMES.split(), _Attributes), Defence=_Defence, Run=_Run
    )
    sys.modules.setdefault(_module.__name__, _module)
vars(packing)["_Packed"] = _Packed
