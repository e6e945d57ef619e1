"""The Flower replies of the lab's clients."""

from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict


def trained(
    message: Message, arrays: ArrayRecord, examples: int, metrics: dict[str, float]
) -> Message:
    record = MetricRecord({"num-examples": examples, **metrics})
    return Message(RecordDict({"arrays": arrays, "metrics": record}), reply_to=message)


def evaluated(message: Message, examples: int, loss: float) -> Message:
    record = MetricRecord({"num-examples": examples, "loss": loss})
    return Message(RecordDict({"metrics": record}), reply_to=message)
