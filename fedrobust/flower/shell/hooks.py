"""Work with the hooks that a subclass overrides, or inherits from a second base."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeAlias
from weakref import WeakSet

Hook: TypeAlias = Callable[..., Any]

_tracked: WeakSet[Hook] = WeakSet()


def track(strategy_class: type, name: str, decorate: Callable[[Hook], Hook]) -> None:
    """Decorate the method `name` of a class, unless what it inherits is decorated already."""
    hook = getattr(strategy_class, name, None)
    if hook is None or hook in _tracked:
        return

    def inherited(self: Any, *args: Any, **kwargs: Any) -> Any:
        # Not `hook` itself: a further subclass may put another base in between.
        return getattr(super(strategy_class, self), name)(*args, **kwargs)

    tracked = wraps(hook)(decorate(hook if name in vars(strategy_class) else inherited))
    _tracked.add(tracked)
    setattr(strategy_class, name, tracked)


def next_hook(parent: object, name: str, fedavg: type) -> Hook | None:
    """The hook that `parent`, a `super()`, leads to. None if it is merely FedAvg's own.

    In `class X(FedRobust, FedAdam)` this is FedAdam's step, which must not be passed over.
    """
    if getattr(parent, name).__func__ is getattr(fedavg, name):
        return None
    return lambda *args: getattr(parent, name)(*args)  # looked up late: it may be intercepted
