"""The attacks that need no knowledge of other clients, as mods for any ClientApp."""

import math
from collections.abc import Callable

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, MessageType, RecordDict

from fedrobust.flower.clients import ClientAppCallable, Mod
from fedrobust.flower.records import to_record
from fedrobust.lab.attacks.adversary import GARBAGE
from fedrobust.lab.attacks.catalogue import ATTACKS, BACKDOORS, DATA_FAULTS, STALE, UNLOADED, craft
from fedrobust.lab.attacks.scene import Moment, Scene
from fedrobust.lab.tasks.vectors import flatten, split
from fedrobust.screening.layout import cast
from fedrobust.screening.npy import Model, view_if_sound

LOCAL_ATTACKS = (*(name for name, attack in ATTACKS.items() if not attack.omniscient), GARBAGE)

# Records in the node's state.
_NOTES, _SLEEP = "fedrobust.attack-notes", "fedrobust.attack-sleep"
_CHECKPOINT = "fedrobust.attack-checkpoint"


def attack_mod(
    name: str,
    strength: float | None = None,
    *,
    train: ClientAppCallable | None = None,
    after: int = 0,
) -> Mod:
    """Make a mod that turns a ClientApp into an attacker, to try a defence against it.

    It changes training replies only: single models or batches, also from a `NumPyClient`.
    Integer layers, and layers that the server did not send in the same shape, pass unchanged.

    Parameters
    ----------
    name : str
        An attack of `fedrobust simulate` that needs no other client's update, such as
        "sign-flip", "scaling", "noise", "poisonedfl", "stale" or "backdoor".
        "label-flip" needs a classifier whose last two float arrays are the weight and bias of
        its output layer. "garbage" cuts every array's bytes short.
    strength : float, optional
        A multiple of the update: by default 50 for "scaling", and 1 for the flips. For "noise"
        (10) and "sign-pattern" (3) it multiplies the update's root mean square, for "mpaf" (10)
        the way to the bad model, and for "poisonedfl" (8) the global model's last change.
    train : function, optional
        ``train(message, context)`` replaces the app's own training while the node attacks. The
        backdoors and the faults in the data, such as "unscaled", need it: a mod cannot reach data.
    after : int
        The node trains honestly this many times first: it is a sleeper.

    Examples
    --------
    >>> from flwr.clientapp import ClientApp
    >>> app = ClientApp(mods=[attack_mod("sign-flip", strength=10)])
    """
    if isinstance(name, Message):
        raise TypeError('call attack_mod to make the mod: mods=[attack_mod("sign-flip")]')
    if name not in LOCAL_ATTACKS:
        why = "needs the other clients' updates" if name in ATTACKS else "is not an attack"
        raise ValueError(f"{name!r} {why}; as a mod, choose from {', '.join(LOCAL_ATTACKS)}")
    if name in (*BACKDOORS, *DATA_FAULTS) and train is None:
        raise ValueError(
            f"{name!r} needs the client's data: pass train=, a function like your app's own "
            f"that trains on examples with {'a trigger' if name in BACKDOORS else 'that fault'}"
        )
    if not (isinstance(after, int) and after >= 0):
        raise ValueError(f"after must be a whole number from 0 up, got {after!r}")
    if strength is not None and not math.isfinite(strength):
        raise ValueError(f"strength must be a finite number, got {strength!r}")

    def mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        if message.metadata.message_type.partition(".")[0] != MessageType.TRAIN:
            return call_next(message, context)
        if after and _count_round(context) <= after:
            return call_next(message, context)
        call_next = train or call_next
        if name == "label-flip":
            call_next = _on_flipped_labels(call_next)
        return forge_reply(name, strength, np.random.default_rng(), message, context, call_next)

    return mod


def _count_round(context: Context) -> int:
    """How often this node has been asked to train, this time included."""
    record = context.state.config_records.get(_SLEEP, ConfigRecord({"rounds": 0}))
    rounds = int(str(record["rounds"])) + 1
    context.state[_SLEEP] = ConfigRecord({"rounds": rounds})
    return rounds


def forge_reply(
    name: str,
    strength: float | None,
    rng: np.random.Generator,
    message: Message,
    context: Context,
    train: ClientAppCallable,
) -> Message:
    """Train, then replace the update with the attack's."""
    start = _received_model(message)
    if name in (STALE, UNLOADED):
        train = _from_checkpoint(train, moves_on=name == UNLOADED)

    def forged(record: ArrayRecord) -> ArrayRecord:
        trained = view_if_sound(record)
        shapes = {
            key: start[key].shape
            for key, layer in _floats(trained).items()
            if key in start and start[key].shape in (layer.shape, layer.shape[1:])
        }
        if not shapes:
            raise ValueError(f"{name} found no float layer that the server sent in the same shape")
        origin = flatten(start, shapes).astype(np.float64)
        update = flatten(trained, shapes) - origin
        own = np.atleast_2d(update)
        notes = view_if_sound(context.state.array_records.get(_NOTES, ArrayRecord()))
        # A node is not told the round or the last step, and no attack here asks for them.
        scene = Scene(own[:0], own, rng, Moment(0, origin, np.zeros_like(origin), shapes), notes)
        attack = craft(name, scene, strength).reshape(update.shape)
        if notes:
            context.state[_NOTES] = to_record(notes)
        layers = split(origin + attack, shapes)
        return _with(record, {key: cast(layers[key], trained[key].dtype) for key in shapes})

    return _edit(train(message, context), cut_short if name == GARBAGE else forged)


def _received_model(message: Message) -> Model:
    records = message.content.array_records.values()
    return {key: layer for record in records for key, layer in view_if_sound(record).items()}


def _floats(model: Model) -> Model:
    return {key: layer for key, layer in model.items() if layer.dtype.kind == "f" and layer.size}


def _with(record: ArrayRecord, layers: Model) -> ArrayRecord:
    return ArrayRecord({**record, **to_record(layers)})


def _edit(message: Message, change: Callable[[ArrayRecord], ArrayRecord]) -> Message:
    if message.has_content():
        changed = {name: change(record) for name, record in message.content.array_records.items()}
        # A new RecordDict, since the app may keep the old one.
        message.content = RecordDict({**message.content, **changed})
    return message


def cut_short(record: ArrayRecord) -> ArrayRecord:
    """The "garbage" attack: each array loses its last byte."""
    return ArrayRecord(
        {k: Array(a.dtype, a.shape, a.stype, a.data[:-1]) for k, a in record.items()}
    )


def _from_checkpoint(train: ClientAppCallable, *, moves_on: bool) -> ClientAppCallable:
    """Train from the first model that the node was sent, or, if it `moves_on`, from its last."""

    def ignoring(message: Message, context: Context) -> Message:
        kept = context.state.array_records.get(_CHECKPOINT)
        start = _floats(_received_model(message)) if kept is None else view_if_sound(kept)

        def replaced(record: ArrayRecord) -> ArrayRecord:
            return _with(record, {key: start[key] for key in record if key in start})

        reply = train(_edit(message, replaced), context)
        if moves_on and reply.has_content():
            for key, layer in _received_model(reply).items():
                if key in start and start[key].shape in (layer.shape, layer.shape[1:]):
                    batch = layer.reshape(-1, *start[key].shape)
                    start[key] = np.asarray(batch.mean(axis=0), start[key].dtype)
        context.state[_CHECKPOINT] = to_record(start)
        return reply

    return ignoring


def _on_flipped_labels(train: ClientAppCallable) -> ClientAppCallable:
    """Reversing the classes before and after training is the same as training on C − 1 − y."""

    def flipped(message: Message, context: Context) -> Message:
        axes = _class_axes(_floats(_received_model(message)))

        def reverse(record: ArrayRecord) -> ArrayRecord:
            model = view_if_sound(record)
            return _with(record, {k: np.flip(model[k], axes[k]) for k in axes if k in model})

        return _edit(train(_edit(message, reverse), context), reverse)

    return flipped


def _class_axes(model: Model) -> dict[str, int]:
    """The class axis of the output layer's arrays, counted from the end so that batches fit."""
    last = sorted(list(model)[-2:], key=lambda key: model[key].ndim)
    shapes = [model[key].shape for key in last]
    match shapes:
        case [(classes,), (_, _) as weight] if weight.count(classes) == 1:
            return {last[0]: -1, last[1]: weight.index(classes) - 2}
    raise ValueError(
        "label-flip needs the model to end in an output layer with a bias of length C and a "
        f"weight with exactly one axis of that length, but its last arrays have shapes {shapes}"
    )
