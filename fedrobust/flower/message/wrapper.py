"""`Robust`: protection for a strategy that the user already has."""

import inspect
from contextlib import ExitStack
from typing import Any, NoReturn

from flwr.serverapp.strategy import Result, Strategy

from fedrobust.flower.bases import Wrapping
from fedrobust.flower.message.starting import run_start
from fedrobust.flower.message.strategy import MessageHooks
from fedrobust.flower.wrapping.patching import standing_in
from fedrobust.flower.wrapping.wrappable import held_by


class Robust(Wrapping, MessageHooks, Strategy):
    """Protect a strategy by handing it one reply that holds the robust aggregate.

    The strategy keeps its sampling, configuration, server optimiser, metrics functions and
    `start`, and its attributes can be read and set through the wrapper.

    Parameters
    ----------
    strategy : Strategy
        FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad, FedProx, or your own that works from the
        mean. Flower's strategies that need each client's reply are refused.
    aggregator, **options
        As for `FedRobust`. Checkpoints need a strategy that keeps Flower's own `start`.

    Attributes
    ----------
    strategy : Strategy
        The wrapped strategy.
    reports, records, vouched, excluded
        As for `FedRobust`.

    Examples
    --------
    >>> from flwr.serverapp.strategy import FedAdam
    >>> strategy = Robust(FedAdam(eta=0.01))
    """

    strategy: Strategy

    def start(self, *args: Any, **kwargs: Any) -> Result:
        """Run the strategy's own `start`, every round of it defended.

        The keyword `resume` is as for `FedRobust`, unless that `start` has one of its own.
        """
        run, strategy = self._fedrobust_run, self.strategy
        has_resume = "resume" in inspect.signature(strategy.start).parameters
        resume = False if has_resume else kwargs.pop("resume", False)

        def refuse(*_args: Any, **_kwargs: Any) -> NoReturn:
            raise TypeError(
                f"{type(strategy).__name__}.start runs its rounds past its own configure_train "
                "and aggregate_train, so Robust cannot defend them. If it calls the start of "
                "another strategy, wrap that one in Robust instead"
            )

        with ExitStack() as stack:
            for held in held_by(strategy, seen=(self,)):
                stack.enter_context(standing_in(held, start=refuse))
            result = run_start(self, strategy, strategy.start, args, kwargs, resume)
        # A strategy that is not held in an attribute shows only by what it has trained.
        was_bypassed = run.sent_model is None and run.defence.last_round is None
        if was_bypassed and getattr(result, "train_metrics_clientapp", None):
            refuse()
        return result
