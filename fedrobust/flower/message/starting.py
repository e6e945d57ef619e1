"""The `start` of `FedRobust` and `Robust`: our loop or a strategy's own, with the defence in it."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from numbers import Integral
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from fedrobust.flower.bases import Defended, Hook
from fedrobust.flower.message.checkpoints import Checkpoints
from fedrobust.flower.message.loop import run_rounds
from fedrobust.flower.message.receiving import Received, exchange
from fedrobust.flower.message.spool import Spool
from fedrobust.flower.run import Run
from fedrobust.flower.wrapping.patching import Proxy, replaced, standing_in
from fedrobust.flower.wrapping.wrappable import held_by
from fedrobust.reporting.files import locked

_HOOKS = ("configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")


def run_start(
    defended: Defended,
    strategy: Any,
    start: Hook,
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    resume: bool | int,
) -> Result:
    """Run `strategy` under the defence. Our loop stands for `start` if that is Flower's own."""
    run, is_flowers = defended._fedrobust_run, getattr(start, "__func__", None) is Strategy.start
    _check_resume(run, resume, None if is_flowers else type(strategy).__name__)
    spool = None if run.spool_dir is None else Spool(run.spool_dir)

    def guarded(value: Any) -> Any:
        return _ReceivingGrid(value, run, spool) if hasattr(value, "send_and_receive") else value

    call = inspect.signature(start).bind(
        *map(guarded, args), **{name: guarded(value) for name, value in kwargs.items()}
    )
    call.apply_defaults()
    named = call.arguments | call.arguments.get("kwargs", {})
    for arguments in (call.arguments, call.arguments.get("kwargs", {})):
        if arguments.get("evaluate_fn"):
            arguments["evaluate_fn"] = partial(_evaluate_and_file, run, arguments["evaluate_fn"])
    configs: dict[str, Any] = {
        name: ConfigRecord() if named.get(name) is None else named[name]
        for name in ("train_config", "evaluate_config")
    }
    with ExitStack() as stack:
        if run.checkpoint_dir is not None:
            folder = run.checkpoint_dir
            stack.enter_context(locked(folder / ".lock", f"checkpoint_dir {folder}"))
        if run.defence.writer is not None:
            stack.enter_context(run.defence.writer.running())
        stack.enter_context(replaced(run, started=configs))
        if strategy is not defended:
            hooks = {name: getattr(defended, name) for name in (*_HOOKS, "summary")}
            stack.enter_context(standing_in(strategy, **hooks))
        if spool is not None:
            stack.enter_context(replaced(run, keep_decoded=spool.keep_model))
            stack.callback(spool.close)
        checkpoints = None
        if run.checkpoint_dir is None:
            run.restart()
        else:
            strategies = [strategy, *held_by(strategy, seen=(defended,))]
            checkpoints = Checkpoints(run.checkpoint_dir, run, strategies, resume)
        if is_flowers:
            return run_rounds(strategy, checkpoints, **call.arguments | configs)
        result: Result = start(*call.args, **call.kwargs)
    if isinstance(result, Result) and not result.arrays and isinstance(run.sent_model, ArrayRecord):
        result.arrays = run.sent_model  # Flower's result has none if every round kept the first.
    return result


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


def _evaluate_and_file(run: Run, evaluate_fn: Hook, server_round: int, arrays: ArrayRecord) -> Any:
    metrics = evaluate_fn(server_round, arrays)
    if metrics is not None:
        run.defence.note_server_evaluation(server_round, metrics)
    return metrics


@Grid.register
class _ReceivingGrid(Proxy):
    """A grid whose `send_and_receive` knows the senders, and spools if it is given a spool."""

    def __init__(self, grid: Grid, run: Run, spool: Spool | None) -> None:
        self._target, self._run, self._spool = grid, run, spool

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        poll, unanswered, reused = self._run.poll, [], []
        for message in messages:  # The vote may have asked a node the very same.
            if poll and (reply := poll.reply_to(message.metadata.dst_node_id, message)):
                reused.append(reply)
            else:
                unanswered.append(message)
        received = self._exchange(unanswered, timeout)
        self._run.note_senders(received.impostors, received.undecodable)
        if poll:
            poll.send = lambda extra: self._exchange(extra, timeout).replies
        if reused:  # in the order of `exchange`, so that sums give the same bits
            return sorted(received.replies + reused, key=lambda reply: reply.metadata.src_node_id)
        return received.replies

    def _exchange(self, messages: Iterable[Message], timeout: float | None) -> Received:
        if self._spool is None:
            return exchange(self._target, messages, timeout)
        self._spool.close()  # A file of their own lets these replies go apart from earlier ones.
        return exchange(self._target, messages, timeout, self._spool.keep)
