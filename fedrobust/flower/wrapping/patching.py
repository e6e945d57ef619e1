"""Change how a strategy or a grid behaves for a while, and leave it as it was."""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial, wraps
from typing import Any

_class_lock = threading.RLock()


class Proxy:
    """Passes for `target` in all that a subclass does not define."""

    def __init__(self, target: Any) -> None:
        self._target = target

    def __getattr__(self, name: str) -> Any:
        # Not `self._target`, which would recur while a copy is still empty.
        return getattr(object.__getattribute__(self, "_target"), name)


@contextmanager
def replaced(target: object, **attributes: object) -> Iterator[None]:
    """Set attributes of one object."""
    own = vars(target)
    before = {name: own[name] for name in attributes if name in own}
    own.update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            own.pop(name, None)
        own.update(before)


def standing_in(target: object, **functions: Callable[..., Any]) -> AbstractContextManager[None]:
    """Replace those of these methods or function attributes that an object has.

    A copy or pickle made meanwhile, such as a checkpoint, gets the originals.
    """
    stand_ins = {
        name: _StandIn(function, vars(target).get(name, partial(_call_method, target, name)))
        for name, function in functions.items()
        if hasattr(target, name)
    }
    return replaced(target, **stand_ins)


def own_hook(target: object, name: str) -> Callable[..., Any]:
    """An object's own method, even while another stands in for it."""

    def call(*args: Any) -> Any:
        method = getattr(target, name)  # looked up late: it may be intercepted by then
        return (method.original if isinstance(method, _StandIn) else method)(*args)

    return call


class _StandIn:
    def __init__(self, function: Callable[..., Any], original: Any) -> None:
        self._function, self.original = function, original

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._function(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return _itself, (self.original,)


def _itself(value: Any) -> Any:
    return value


def _call_method(target: object, name: str, /, *args: Any, **kwargs: Any) -> Any:
    """Call what the object's class defines under this name, passing over the object's own."""
    definition = inspect.getattr_static(type(target), name)
    return definition.__get__(target, type(target))(*args, **kwargs)


@contextmanager
def intercepted(strategy: object, name: str, around: Callable[..., Any]) -> Iterator[None]:
    """Where `strategy` reaches Flower's own method `name`, call `around(method, ...)` instead.

    A subclass gets there by `super()`, which consults classes only, so the method has to be
    replaced in Flower's class. Every other instance of that class behaves as before.
    """
    flowers = (base for base in type(strategy).__mro__ if base.__module__.startswith("flwr."))
    owner = next((base for base in flowers if name in vars(base)), None)
    if owner is None:
        yield
        return
    with _class_lock:
        method = vars(owner)[name]

        @wraps(method)
        def dispatch(self: object, *args: Any, **kwargs: Any) -> Any:
            bound = partial(method, self)
            return around(bound, *args, **kwargs) if self is strategy else bound(*args, **kwargs)

        setattr(owner, name, dispatch)
        try:
            yield
        finally:
            setattr(owner, name, method)
