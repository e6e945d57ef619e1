"""What must hold for any reply. Run as a module, this fuzzes it with atheris.

python -m tests.flower.fuzzing -max_total_time=240
"""

import io
import logging
import sys
import warnings
from contextlib import suppress

import numpy as np

from fedrobust import SoSA, SoSB
from fedrobust.lab.grid import allow_messages_outside_a_run
from fedrobust.screening.npy import Malformed, view
from tests.flower.support import LEGACY, MESSAGES, Sent, crowd, npy

MODEL = {"w": np.float32([[-1, 2], [3, -4]]), "var": np.ones(2), "steps": np.array(3)}
SINGLES = crowd(MODEL, 4)
BATCHES = [Sent(s.node, {k: np.stack([v] * 3) for k, v in s.layers.items()}) for s in SINGLES]
ODD = 99


def check_reader(data):
    """The reader refuses the bytes, or sees in them what NumPy does."""
    try:
        layer = view(data)
    except Malformed as fault:
        assert str(fault).isprintable()
        return
    assert layer.nbytes < len(data) and not layer.flags.writeable
    reference = layer
    # NumPy is the stricter about a header's punctuation, and raises many kinds of error.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        reference = np.load(io.BytesIO(data))
    assert (layer.dtype, layer.shape) == (reference.dtype, reference.shape)
    assert layer.tobytes() == reference.tobytes()


def check_round(layers, metrics, is_legacy, is_batched, epsilon=0.2, solver="spectral"):
    """One odd reply among four honest ones leaves the model and the robust loss as they were."""
    api = LEGACY if is_legacy else MESSAGES
    strategy = api.ours.FedRobust((SoSB if is_batched else SoSA)(epsilon, solver=solver))
    replies = [Sent(ODD, layers, metrics), *(BATCHES if is_batched else SINGLES)]
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        model, train_metrics = api.train(strategy, replies, MODEL)
        evaluated = api.evaluate(strategy, replies)
    report = strategy.reports[1]
    # One value in five may be off by half of the median before it is clipped.
    for each in (train_metrics, evaluated):
        assert abs(each["fedrobust/robust/loss"] - 0.5) < 0.0501 and np.isfinite(each["loss"])
    abstains = metrics.get("num-examples") == 0
    assert (ODD in report.weights) + (ODD in report.rejected) == (not abstains)
    assert set(report.rejected) <= {ODD} and all(r.isprintable() for r in report.rejected.values())
    for (key, layer), (name, honest) in zip(model.items(), MODEL.items(), strict=True):
        assert (key, layer.dtype, layer.shape) == (name, honest.dtype, honest.shape)
        assert np.abs(layer - honest).max() < 0.2


def check_bytes(data):
    """Read a fuzzer's input as a flag byte, then a reply's loss and layers between separators."""
    flags, (loss, *parts) = data[0] if data else 0, data[1:].split(b"|#|")
    for part in parts:
        check_reader(part)
    metrics = {"num-examples": 1, "loss": np.frombuffer(loss.ljust(8, b"\0"), count=1).item()}
    check_round(dict(zip([*MODEL, "more"], parts, strict=False)), metrics, flags & 1, flags & 2)


def seeds():
    """Well-formed inputs for `check_bytes`, for a fuzzer to start from."""
    for flags in range(4):
        layers = (BATCHES if flags & 2 else SINGLES)[0].layers.values()
        yield b"|#|".join([bytes([flags]) + np.float64(0.5).tobytes(), *map(npy, layers)])


def fuzz():
    import tempfile
    from pathlib import Path

    import atheris

    allow_messages_outside_a_run()
    logging.disable()
    for name, module in list(sys.modules.items()):
        if name.startswith("fedrobust.flower."):
            instrument(atheris, module)
    corpus = tempfile.mkdtemp(prefix="fedrobust-corpus-")
    for number, seed in enumerate(seeds()):
        Path(corpus, str(number)).write_bytes(seed)
    atheris.Setup([*sys.argv, f"-artifact_prefix={corpus}/", corpus], check_bytes)
    atheris.Fuzz()


def instrument(atheris, owner):
    """Trace the functions and methods that a module of the adapter defines."""
    for value in vars(owner).values():
        value = getattr(value, "__wrapped__", value)
        if getattr(value, "__module__", None) == getattr(owner, "__module__", owner.__name__):
            if isinstance(value, type):
                instrument(atheris, value)
            elif hasattr(value, "__code__"):
                atheris.instrument_func(value)


if __name__ == "__main__":
    fuzz()
