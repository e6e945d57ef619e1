"""`Defence`: the whole defence without Flower, and what it shares with the four strategies."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from fedrobust.defence.engine import Engine
from fedrobust.reporting.report import NodeId, NodeSummary, RoundReport, node_id
from fedrobust.screening.inbox import Inbox, Reply
from fedrobust.screening.npy import Model
from fedrobust.screening.samples import copied_model
from fedrobust.screening.settings import Aggregator, Settings, node_set
from fedrobust.screening.uploads import OVERSIZED, oversized

_COUNT = "num-examples"


class Reporting:
    """The public face of an `Engine`."""

    _defence: Engine

    @property
    def aggregator(self) -> Aggregator:
        """The aggregator that runs each round."""
        return self._defence.settings.aggregator

    @property
    def reports(self) -> dict[int, RoundReport]:
        """Each training round's weights, rejections and certificate, by round."""
        return self._defence.reports

    @property
    def vouched(self) -> set[NodeId]:
        """The nodes known to be honest. Change the set between rounds as you learn more."""
        return self._defence.vouched

    @vouched.setter
    def vouched(self, nodes: Iterable[NodeId]) -> None:
        self._defence.vouched = node_set(nodes, "vouched")

    @property
    def excluded(self) -> set[NodeId]:
        """The nodes that are neither sampled nor heard. The set may change between rounds."""
        return self._defence.excluded

    @excluded.setter
    def excluded(self, nodes: Iterable[NodeId]) -> None:
        self._defence.excluded = node_set(nodes, "excluded")

    def node_summary(self) -> dict[NodeId, NodeSummary]:
        """Each node's record over the rounds so far, least trusted first."""
        return self._defence.node_summary()


class Defence(Reporting):
    """Robust aggregation with a record of each node, for a training loop of your own.

    It takes the options of `FedRobust`, which documents them, and can be pickled between rounds.

    Examples
    --------
    >>> import numpy as np
    >>> defence, model = Defence(), {"w": np.zeros(2)}
    >>> replies = {node: {"w": np.array([1.0, 2.0])} for node in "abcd"}
    >>> defence.aggregate(model, replies | {"e": {"w": np.array([1e9, 0.0])}})
    {'w': array([1., 2.])}
    """

    def __init__(self, aggregator: Aggregator | None = None, **options: Any) -> None:
        settings = Settings.of(aggregator=aggregator, **options)
        if settings.spool_dir is not None:
            raise ValueError(
                "spool_dir is for a strategy's start, which receives the replies. Defence reads "
                'them where they are: pass arrays from np.load(path, mmap_mode="r")'
            )
        if settings.checkpoint_dir is not None:
            raise ValueError(
                "checkpoint_dir is for a strategy's start, which can resume. In a loop of your "
                "own, pickle the Defence beside your model"
            )
        self._defence = Engine(type(self).__name__, settings)

    def aggregate(
        self,
        model: Mapping[str, Any],
        replies: Mapping[NodeId, Mapping[str, Any] | None],
        *,
        examples: Mapping[NodeId, float] | None = None,
        metrics: Mapping[NodeId, Mapping[str, Any]] | None = None,
        nodes: int | None = None,
        evaluate: Callable[[Model], Mapping[NodeId, float]] | None = None,
    ) -> Model:
        """Run the next round, and return the new model: a copy of `model` if the round is skipped.

        Parameters
        ----------
        model : dict of ndarray
            What the nodes were sent.
        replies : dict
            Each node's trained model, in the same form. None for one that did not answer.
        examples, metrics : dict, optional
            The number of examples that each node claims, and the numbers that it reports.
        nodes : int, optional
            How many nodes the round was sampled from. By default, those that were lately heard.
        evaluate : callable, optional
            ``evaluate(model)`` returns each node's loss for that model on its own held-out data.
            It is called two or three times in a round in which some nodes claim far more
            `examples` than the others. Without it there is no vote, and claims do not count.
        """
        if not (isinstance(model, Mapping) and isinstance(replies, Mapping)):
            raise TypeError("model must be a dict of arrays, and replies a dict of those by node")
        if evaluate is not None and not callable(evaluate):
            raise TypeError(f"evaluate must be a function of a model, got {evaluate!r}")
        if nodes is not None and not nodes >= len(replies):
            raise ValueError(f"nodes is {nodes!r}, but there are {len(replies)} replies")
        engine, sent, told = self._defence, copied_model(model), metrics or {}
        inbox = Inbox(_COUNT, connected=nodes)
        inbox.why_no_vote = "aggregate was given no evaluate= function"
        if evaluate is not None:
            inbox.evaluate = partial(_losses, evaluate)
            inbox.why_no_vote = "evaluate returned no finite loss"
        parts = {
            node: [each if isinstance(each, Mapping) else {} for each in (reply, told.get(node))]
            for node, reply in replies.items()
        }
        refused = oversized(parts, sent)
        for node, reply in replies.items():
            (name,) = node_set([node], "replies")
            if node in refused:
                inbox.refuse(name, OVERSIZED)
                continue
            own = {str(key): value for key, value in parts[node][1].items()}
            if examples is not None and node in examples:
                own[_COUNT] = examples[node]
            if reply is None:
                inbox.add_silent(name)
                continue
            is_model = isinstance(reply, Mapping) and all(isinstance(key, str) for key in reply)
            if inbox.add(Reply(name, reply if is_model else {}, own)) and not is_model:
                inbox.reject(name, "sent no dict of arrays")
        engine.begin(sent, lambda: copied_model(sent))
        aggregate = engine.train((engine.last_round or 0) + 1, inbox)
        return copied_model(sent) if aggregate is None else aggregate.model


def _losses(evaluate: Callable[[Model], object], model: Model) -> dict[NodeId, float]:
    """Call the user's function with a copy, which it may change. "7" and 7 are one node."""
    losses = evaluate(copied_model(model))
    if not isinstance(losses, Mapping):
        raise TypeError(f"evaluate must return a dict of losses by node, got {losses!r}")
    numbers = {}
    for node, loss in (each for each in losses.items() if not isinstance(each[1], str)):
        with suppress(TypeError, ValueError, OverflowError):  # That node has no vote.
            numbers[node_id(str(node))] = float(loss)  # also of a tensor
    return numbers
