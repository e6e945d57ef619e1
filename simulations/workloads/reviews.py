"""The LoRA example's model and data, with the frozen part of the network computed only once."""

import hashlib
import os
from collections.abc import Iterable
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fedrobust.estimation.arrays import Indices
from fedrobust.lab.streams import Stream, generator

from ..lora.lora_reviews import task as example
from .classifier import ClassifierTask, Examples

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_TEST_EXAMPLES = 1500


def _adapted_weight(layer: Any) -> Any:
    return layer.weight + layer.get_delta_weight("default")


class TopLayer(nn.Module):
    """The adapted layer and the classifier of a PEFT model, on the output of `lower_layers`.

    The classifier reads only the first token, so only that one is computed. The logits and their
    gradients are those of the whole model, as a test checks.
    """

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.layer: Any = model.bert.encoder.layer[-1]
        self.pooler, self.classifier = model.bert.pooler, model.classifier

    def _attend(self, states: Tensor) -> Any:
        """With a single query, it is cheaper to mix the tokens first and project them after."""
        attention = self.layer.attention.self
        by_head = (attention.num_attention_heads, attention.attention_head_size)
        queries = attention.query(states[:, 0]).unflatten(1, by_head) / by_head[1] ** 0.5
        # The keys' bias is the same for every token, so the softmax ignores it.
        sought = torch.einsum("bhs,hsd->bhd", queries, attention.key.weight.unflatten(0, by_head))
        is_padding = states[:, None, :, 0] == 0
        mixed = (sought @ states.mT).masked_fill(is_padding, -torch.inf).softmax(dim=2) @ states
        values = _adapted_weight(attention.value).unflatten(0, by_head)
        return torch.einsum("bhd,hsd->bhs", mixed, values).flatten(1) + attention.value.bias

    def forward(self, states: Tensor) -> Any:
        first = self.layer.attention.output(self._attend(states), states[:, 0])
        first = self.layer.output(self.layer.intermediate(first), first)
        return self.classifier(self.pooler(first[:, None]))


def lower_layers(model: Any, tokens: Tensor) -> Any:
    """What the top layer receives for these sentences, with zeros for the padding."""
    with torch.no_grad():
        found = model.eval().bert(tokens, attention_mask=tokens > 0, output_hidden_states=True)
    return found.hidden_states[-2] * (tokens > 0)[..., None]


@cache
def _examples(count: int | None) -> Examples:
    """The frozen layers take a minute on all sentences, so their output is kept on disk."""
    tokens, labels = (part[:count] for part in example.sentences(MODEL))
    name = hashlib.sha256(MODEL.encode() + tokens.numpy().tobytes()).hexdigest()[:16]
    path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "fedrobust", name)
    if not path.exists():
        model = example.network(MODEL, 1)
        states = [lower_layers(model, part).half() for part in torch.split(tokens, 100)]
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")  # Another worker may be doing the same.
        torch.save(torch.cat(states), partial)
        partial.replace(path)
    return Examples(torch.load(path, weights_only=True).float(), labels)


@cache
def _first_network(seed: int) -> TopLayer:
    torch.manual_seed(seed)
    return TopLayer(example.network(MODEL, 1))


class ReviewsTask(ClassifierTask):
    """Clients hold different sentences, and train on a fresh draw of theirs in each round.

    Their shares of praise are evenly spaced from `least_praise` to 1 − `least_praise`, in a random
    order. Drawn shares would tilt the whole federation, by an amount that hides all else.
    """

    batch_size, learning_rate, drawn = 32, 1e-2, 96

    def __init__(
        self, clients: int, least_praise: float, seed: int, pool: int | None = None
    ) -> None:
        every = _examples(pool)  # A quick run takes a small pool.
        tested = min(_TEST_EXAMPLES, len(every) // 2)
        test, train = (
            Examples(every.inputs[part], every.labels[part])
            for part in (slice(tested), slice(tested, None))
        )
        rng = generator(seed, Stream.SETUP)
        praise = rng.permutation(np.linspace(least_praise, 1 - least_praise, clients))
        by_label = []
        for label, shares in enumerate((1 - praise, praise)):
            rows = rng.permutation(np.flatnonzero(train.labels.numpy() == label))
            ends = len(rows) * np.cumsum(shares)[:-1] / shares.sum()
            by_label.append(np.split(rows, ends.astype(int)))
        shards = [np.concatenate(parts) for parts in zip(*by_label, strict=True)]
        super().__init__(deepcopy(_first_network(seed)), train, test, shards, seed)

    def _examples_of(self, client: int, rows: Indices) -> Examples:
        return self._train[rows[: self.drawn]]

    def _optimiser(self, parameters: Iterable[Tensor], rate: float) -> torch.optim.Optimizer:
        return torch.optim.AdamW(parameters, rate, fused=True)
