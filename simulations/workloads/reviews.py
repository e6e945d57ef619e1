"""The LoRA example's model and data, with the frozen part of the network computed only once."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from fedrobust.lab.streams import Stream, generator
from fedrobust.lab.tasks.mnist import dirichlet_split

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
    tokens, labels = (part[:count] for part in example.sentences(MODEL))
    model = example.network(MODEL, 1)
    states = [lower_layers(model, part) for part in torch.split(tokens, 100)]
    return Examples(torch.cat(states), labels)


class ReviewsTask(ClassifierTask):
    """Each client holds `examples` sentences, with a Dirichlet mix of praise and blame."""

    batch_size = example.BATCH_SIZE

    def __init__(
        self, clients: int, examples: int, dirichlet: float, seed: int, pool: int | None = None
    ) -> None:
        every = _examples(pool)  # A quick run takes a small pool.
        rows = torch.arange(len(every)).numpy()
        tested = min(_TEST_EXAMPLES, len(every) // 2)
        test, train = every[rows[:tested]], every[rows[tested:]]
        rng = generator(seed, Stream.SETUP)
        shards = dirichlet_split(train.labels.numpy(), [examples] * clients, dirichlet, rng)
        torch.manual_seed(seed)
        super().__init__(TopLayer(example.network(MODEL, 1)), train, test, shards, seed)

    def _optimiser(self, parameters: Iterable[Tensor]) -> torch.optim.Optimizer:
        return example.optimiser(parameters)
