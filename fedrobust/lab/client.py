"""One ClientApp for every role. A node's `partition-id` and the run-config decide its own."""

from functools import partial

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from fedrobust.flower.client.momentum import ClientAppCallable, Mod, momentum_mod
from fedrobust.lab.attacks.mods import forge_reply
from fedrobust.lab.scenario import Scenario, ScenarioError
from fedrobust.lab.tasks.task import Stream, Task, generator, make_task

# A record with the client's number, which `Adversary` removes before the strategy sees a reply.
NAME_TAG = "fedrobust.lab"

app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    scenario = Scenario.from_config(context.run_config)
    client = context.node_config.get("partition-id")
    if type(client) is not int or not 0 <= client < scenario.clients:
        raise ScenarioError(
            f"this node needs a partition-id from 0 to {scenario.clients - 1} in its "
            f"--node-config, not {client!r}"
        )
    task = make_task(scenario)
    server_round = int(str(message.content.config_records["config"]["server-round"]))
    step: ClientAppCallable = partial(_step, task, client, server_round)
    if task.momentum:
        step = _behind(momentum_mod(task.momentum), step)
    with np.errstate(all="ignore"):  # a ruined global model overflows
        if not scenario.is_byzantine(client) or scenario.omniscient_attack:
            return step(message, context)
        rng = generator(scenario, Stream.ATTACK, server_round, client)
        return forge_reply(scenario.attack, None, rng, message, context, step)


def _behind(mod: Mod, handler: ClientAppCallable) -> ClientAppCallable:
    return lambda message, context: mod(message, context, handler)


def _step(task: Task, client: int, server_round: int, message: Message, _: Context) -> Message:
    scenario, flipped = task.scenario, 0
    if scenario.is_byzantine(client) and scenario.attack == "label-flip":
        flipped = task.batch_size
    elif scenario.is_poisoned(client) and scenario.poison == "label-flip":
        flipped = task.bad_samples
    model = task.from_record(message.content.array_records["arrays"])
    updates = task.updates(model, client, server_round, task.batch_size, flipped)
    # An omniscient poisoner works on the batch, and takes its mean afterwards if need be.
    awaits_poison = scenario.is_poisoned(client) and scenario.omniscient_poison
    if scenario.aggregator != "sos-b" and not awaits_poison:
        updates = updates.mean(axis=0)
    records: dict[str, ArrayRecord | MetricRecord | ConfigRecord] = {
        "arrays": task.to_record(model + updates),
        "metrics": MetricRecord({"num-examples": task.batch_size}),
        NAME_TAG: ConfigRecord({"client": client}),
    }
    return Message(RecordDict(records), reply_to=message)
