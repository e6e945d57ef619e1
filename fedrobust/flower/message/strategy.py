"""`FedRobust`: FedAvg with a robust mean, and the `start` that it shares with `Robust`."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from numbers import Integral
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from fedrobust.flower.bases import Defended, Hook, Inheriting, next_hook
from fedrobust.flower.message import rounds
from fedrobust.flower.message.checkpoints import Checkpoints
from fedrobust.flower.message.receiving import exchange
from fedrobust.flower.message.sampling import MessageDefended, wait_for_phase
from fedrobust.flower.message.spool import Spool
from fedrobust.flower.run import Run
from fedrobust.flower.wrapping.patching import replaced, standing_in
from fedrobust.flower.wrapping.wrappable import held_by
from fedrobust.reporting.logs import log_settings

_HOOKS = (
    "configure_train",
    "aggregate_train",
    "configure_evaluate",
    "aggregate_evaluate",
    "summary",
)


class FedRobust(Inheriting, MessageDefended, FedAvg):
    """Federated averaging that withstands Byzantine clients and malformed replies.

    Parameters
    ----------
    aggregator : SoSA or SoSB, default SoSA()
        `SoSA` takes ordinary model replies, or batches. `SoSB` takes the batches that
        `pack_batch` makes, and also withstands bad samples inside honest clients.
    mode : {"strict", "lenient", "observe"}, default "strict"
        "strict" withstands attackers, and proves it. "lenient" is for known partners who may be
        faulty: FedAvg, but huge steps are shortened or dropped and suspects left out. "observe"
        gives FedAvg's model, and reports what "strict" would have done.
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
        Nodes that are not sampled, heard or waited for.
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
    **kwargs
        Any keyword of `flwr.serverapp.strategy.FedAvg`.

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
    >>> from fedrobust import SoSA
    >>> strategy = FedRobust(SoSA(epsilon=0.1), fraction_train=0.5)
    """

    def summary(self) -> None:
        """Log the strategy's configuration."""
        log_settings(self._fedrobust_run.defence.settings)
        super().summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Wait for enough nodes, then configure training as FedAvg does."""
        wait_for_phase(self, "train", grid)
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> rounds.Trained:
        """Return the robust mean of the usable replies, or None to keep the model."""
        inner = next_hook(super(), "aggregate_train", FedAvg)
        return rounds.aggregate_train(self, server_round, replies, inner)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Wait for enough nodes, then configure evaluation as FedAvg does."""
        wait_for_phase(self, "evaluate", grid)
        return super().configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Return robust averages of the usable replies' metrics."""
        inner = next_hook(super(), "aggregate_evaluate", FedAvg)
        return rounds.aggregate_evaluate(self, server_round, replies, inner)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: rounds.EvaluateFn | None = None,
        *,
        resume: bool | int = False,
    ) -> Result:
        """Begin a new run, as FedAvg does. What `evaluate_fn` returns goes to `report_path` too.

        With `checkpoint_dir`, ``resume=True`` goes on after the last saved round, if there is one,
        and ``resume=12`` after round 12.
        """
        arguments = (
            initial_arrays,
            num_rounds,
            timeout,
            train_config,
            evaluate_config,
            evaluate_fn,
        )
        return run_start(self, self, super().start, (grid, *arguments), {}, resume)


def run_start(
    defended: Defended,
    strategy: object,
    start: Hook,
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    resume: bool | int,
) -> Result:
    """Call a strategy's `start` with the defence's hooks, and a grid that knows the senders."""
    run, is_flowers = defended._fedrobust_run, getattr(start, "__func__", None) is Strategy.start
    _check_resume(run, resume, None if is_flowers else type(strategy).__name__)
    spool = None if run.spool_dir is None else Spool(run.spool_dir)

    def guarded(value: Any) -> Any:
        is_grid = hasattr(value, "send_and_receive")
        return _ReceivingGrid(value, run, spool, is_flowers) if is_grid else value

    given = {name: guarded(value) for name, value in kwargs.items()}
    call = inspect.signature(start).bind(*map(guarded, args), **given)
    for arguments in (call.arguments, call.arguments.get("kwargs", {})):
        if "evaluate_fn" in arguments:
            arguments["evaluate_fn"] = rounds.recorded(run, arguments["evaluate_fn"])
    hooks, checkpoints = {name: getattr(defended, name) for name in _HOOKS}, None
    with ExitStack() as stack:
        if run.defence.writer is not None:
            stack.enter_context(run.defence.writer.running())
        if run.checkpoint_dir is None:
            run.restart()
        else:
            call.apply_defaults()
            strategies = [strategy, *held_by(strategy, seen=(defended,))]
            initial = call.arguments["initial_arrays"]
            checkpoints = Checkpoints(run.checkpoint_dir, run, strategies, initial)
            checkpoints.begin(resume, call.arguments["num_rounds"])
            hooks = stack.enter_context(checkpoints.around(hooks))
            if evaluate_fn := call.arguments["evaluate_fn"]:
                call.arguments["evaluate_fn"] = partial(checkpoints.evaluate, evaluate_fn)
        if checkpoints or strategy is not defended:
            stack.enter_context(standing_in(strategy, **hooks))
        stack.enter_context(replaced(run, is_started=True))
        if spool is not None:
            stack.enter_context(replaced(run, keep_decoded=spool.keep_model))
            stack.callback(spool.close)
        result = start(*call.args, **call.kwargs)
        if checkpoints is not None:
            checkpoints.save(call.arguments["num_rounds"])
    return rounds.with_model(run, result)


def _check_resume(run: Run, resume: object, own_loop: str | None) -> None:
    if not (isinstance(resume, bool) or (isinstance(resume, Integral) and int(resume) > 0)):
        raise ValueError(f"resume must be True, False or a round from 1, got {resume!r}")
    if own_loop and (resume or run.checkpoint_dir):
        raise ValueError(
            f"{own_loop} cannot resume or use checkpoint_dir: it has a start of its own, whose "
            "state cannot be saved. Move that code into its hooks or into evaluate_fn"
        )
    if resume and run.checkpoint_dir is None:
        raise ValueError("resume needs a strategy that was made with checkpoint_dir=")


class _ReceivingGrid:
    """A grid whose `send_and_receive` knows the senders, and spools if it is given a spool."""

    def __init__(self, grid: Grid, run: Run, spool: Spool | None, is_flowers_loop: bool) -> None:
        self._grid, self._run, self._spool = grid, run, spool
        self._frees_replies = is_flowers_loop and spool is not None
        self._spent: list[Message] = []

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        if self._spool is None:
            received = exchange(self._grid, messages, timeout)
        else:
            self._spent.clear()  # Flower's loop would hold them, and their files, a round longer.
            self._spool.close()
            received = exchange(self._grid, messages, timeout, self._spool.keep)
            self._spent = received.replies if self._frees_replies else []
        self._run.note_senders(received.impostors, received.undecodable)
        return received.replies

    def __getattr__(self, name: str) -> Any:
        if name == "_grid":  # while it is being copied
            raise AttributeError(name)
        return getattr(self._grid, name)


Grid.register(_ReceivingGrid)
