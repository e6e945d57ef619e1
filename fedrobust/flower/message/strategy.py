"""`FedRobust`: FedAvg with a robust mean, and the hooks that it shares with `Robust`."""

from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid, strategy
from flwr.serverapp.strategy import FedAvg, Result

from fedrobust.flower.bases import Defended, Inheriting, track
from fedrobust.flower.message.loop import EvaluateFn
from fedrobust.flower.message.rounds import Messages
from fedrobust.flower.message.sampling import tracked, wait_for
from fedrobust.flower.message.starting import run_start
from fedrobust.reporting.logs import log_settings


class MessageHooks(Defended):
    """Each hook does the defence's part, and leaves the rest to the strategy behind it."""

    _fedrobust_api: ClassVar = strategy

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Track every subclass's `configure_...` hooks, whether or not they call `super()`."""
        super().__init_subclass__(**kwargs)
        track(cls, "configure_train", partial(tracked, "train"))
        track(cls, "configure_evaluate", partial(tracked, "evaluate"))

    def summary(self) -> None:
        """Log the configuration of the defence and of the strategy."""
        log_settings(self._defence.settings)
        self._fedrobust_behind("summary")()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Wait for enough nodes, then configure training."""
        wait_for(self, "train", grid)
        return list(self._fedrobust_behind("configure_train")(server_round, arrays, config, grid))

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """The new model, from the robust mean of the usable replies. None keeps the old one."""
        received = Messages(self, "train", server_round, replies)
        if not received.inbox.received and not getattr(received.core, "fraction_train", 1):
            return None, None
        arrays, metrics = received.train(self._fedrobust_inner("aggregate_train"))
        return arrays, MetricRecord(metrics)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Wait for enough nodes, then configure evaluation."""
        wait_for(self, "evaluate", grid)
        configure = self._fedrobust_behind("configure_evaluate")
        return list(configure(server_round, arrays, config, grid))

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """FedAvg's metrics, of the usable replies from nodes that are not suspect."""
        inner = self._fedrobust_inner("aggregate_evaluate")
        metrics = Messages(self, "evaluate", server_round, replies).evaluate(inner)
        return MetricRecord(metrics) if inner is None and metrics is not None else metrics


class FedRobust(Inheriting, MessageHooks, FedAvg):
    """Federated averaging that withstands Byzantine clients and malformed replies.

    Parameters
    ----------
    aggregator : SoSA or SoSB, default SoSA()
        `SoSA` takes ordinary model replies, or batches. `SoSB` takes the batches that
        `pack_batch` makes, and also withstands bad samples inside honest clients.
    epsilon : float or "auto", default 0.2
        The largest share of attackers. Short for ``SoSA(epsilon=...)``.
    mode : {"vote", "strict", "lenient", "observe"}, default "vote"
        "strict" withstands attackers, and proves it. "vote" also gives large sites their weight,
        in the rounds in which the nodes' evaluation finds that better. "lenient" is for known
        partners who may be faulty: FedAvg, but huge steps are shortened or dropped and suspects
        left out. "observe" gives FedAvg's model, and reports what "strict" would have done.
    trusted : samples or callable, optional
        The server's own clean samples, which steer the weights and check an ``epsilon`` or
        ``alpha`` of ``"auto"``: anything that `pack_batch` takes or returns, or a function of
        the round and the global model that gives such samples, or None.
    examples_cap : float, optional
        Weigh clients by the examples they claim, up to this multiple of the median claim. By
        default clients count equally.
    max_batch : int, default 1024
        A batch with more samples is set aside.
    min_replies : int, optional
        With fewer usable replies the model is kept. The default is 3, or half of the sampled
        nodes if that is less.
    report_path : path, optional
        A JSON Lines file to which each round's report is appended as the run goes.
    memory : bool, default True
        Remember the size of recent steps and each node's record, so that a sample with too many
        attackers does not ruin the model. With False each round is judged alone.
    vouched : node ids or names, optional
        Nodes known to be honest. They keep at least their fair share of the weight.
    excluded : node ids or names, optional
        Nodes that are not sampled, heard or waited for. Both lists take the log's short ids, and
        text such as ``"a, b"``.
    names : dict, optional
        ``{node id: name}``, for the log and the reports.
    max_reports : int, optional
        Keep only this many of the latest reports in `reports`.
    backdoor_guard : bool, default False
        Also drop replies that move in a direction which the majority's replies do not show. That
        stops backdoors under skew, but silences nodes with rare data unless they are `vouched`.
    decode : callable, optional
        ``decode(arrays, model)`` turns a client's sparse or quantised upload into a model before
        it is screened. All three are dicts of NumPy arrays. `model` is what the client was sent.
    spool_dir : path, optional
        A folder to which `start` writes each reply as it arrives, so that it holds few in memory.
    checkpoint_dir : path, optional
        A folder in which `start` saves each round, to `resume` from. It also gets the history,
        unless there is a `report_path`.
    **options
        Any keyword of `flwr.serverapp.strategy.FedAvg`. For ours, ``""`` means the default.

    Attributes
    ----------
    reports : dict
        Each training round's weights, rejections and certificate, by round.
    records : dict
        The last aggregate of each `ArrayRecord` that replies hold beside the model, by name.
    vouched, excluded : set
        The options of the same names. They may be changed between rounds.

    Examples
    --------
    >>> strategy = FedRobust(epsilon=0.1, fraction_train=0.5)
    """

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: EvaluateFn | None = None,
        *,
        resume: bool | int = False,
    ) -> Result:
        """Begin a new run, as FedAvg does. What `evaluate_fn` returns goes to `report_path` too.

        With `checkpoint_dir`, ``resume=True`` goes on after the last saved round, if there is one,
        and ``resume=12`` after round 12.
        """
        arguments = (grid, initial_arrays, num_rounds, timeout, train_config, evaluate_config)
        return run_start(self, self, super().start, (*arguments, evaluate_fn), {}, resume)
