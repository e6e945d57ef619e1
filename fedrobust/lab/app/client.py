"""One ClientApp for every role. A node's `partition-id` and the run-config decide its own."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp

from fedrobust.auditing.messages import kept_rows, serve_audit
from fedrobust.estimation.budget import most_corrupt
from fedrobust.flower.clients import ClientAppCallable, momentum_mod
from fedrobust.lab.attacks.catalogue import BACKDOORS, DATA_FAULTS, SPLIT_BACKDOOR
from fedrobust.lab.attacks.mods import forge_reply
from fedrobust.lab.replies import evaluated, trained
from fedrobust.lab.rules import OURS_B
from fedrobust.lab.scenarios.scenario import Scenario, ScenarioError
from fedrobust.lab.scenarios.tasks import make_task
from fedrobust.lab.streams import Stream, generator
from fedrobust.lab.tasks.digits import DigitsTask
from fedrobust.lab.tasks.mnist import Digits
from fedrobust.lab.tasks.task import Task

# A record with the client's number. The ServerApp removes it before the strategy sees a reply.
NAME_TAG = "fedrobust.lab"

app = ClientApp()
serve_audit(app, lambda context: _digits(context).images)


@app.query()
def introduce(message: Message, context: Context) -> Message:
    client = _client_number(Scenario.from_config(context.run_config), context)
    return Message(RecordDict({NAME_TAG: ConfigRecord({"client": client})}), reply_to=message)


@app.train()
def train(message: Message, context: Context) -> Message:
    scenario = Scenario.from_config(context.run_config)
    client = _client_number(scenario, context)
    server_round = _round_of(message)
    step: ClientAppCallable = partial(_step, scenario, client, server_round)
    if scenario.task == "mnist" and scenario.momentum:
        step = partial(_with_momentum, scenario.momentum, step)
    with np.errstate(all="ignore"):  # a ruined global model overflows
        if not scenario.attacks(client, server_round) or scenario.omniscient_attack:
            return step(message, context)
        rng = generator(scenario.seed, Stream.ATTACK, server_round, client)
        return forge_reply(scenario.attack, scenario.chosen_strength, rng, message, context, step)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    scenario = Scenario.from_config(context.run_config)
    client, server_round = _client_number(scenario, context), _round_of(message)
    task = _stateless_task(scenario)
    _plant(task, scenario, client, server_round)
    model = task.from_record(message.content.array_records["arrays"])
    with np.errstate(all="ignore"):
        loss = task.loss(model, server_round, client)
    return evaluated(message, _claim(task, scenario, client, server_round), loss)


def _round_of(message: Message) -> int:
    return int(str(message.content.config_records["config"]["server-round"]))


def _claim(task: Task, scenario: Scenario, client: int, server_round: int) -> int:
    lies = scenario.claim and scenario.attacks(client, server_round)
    return scenario.claim if lies else task.examples(client)


def _plant(task: Task, scenario: Scenario, client: int, server_round: int) -> None:
    """Spoil this client's data, if the attack does."""
    attackers = [client] if scenario.attacks(client, server_round) else []
    if scenario.attack in DATA_FAULTS:
        task.plant_fault(scenario.attack, attackers)
    elif scenario.attack in BACKDOORS:
        task.plant_backdoor(attackers, split=scenario.attack == SPLIT_BACKDOOR)


def _client_number(scenario: Scenario, context: Context) -> int:
    client = context.node_config.get("partition-id")
    if type(client) is not int or not 0 <= client < scenario.clients:
        raise ScenarioError(
            f"this node needs a partition-id from 0 to {scenario.clients - 1} in its "
            f"--node-config, not {client!r}"
        )
    return client


def _with_momentum(
    beta: float, step: ClientAppCallable, message: Message, context: Context
) -> Message:
    return momentum_mod(beta)(message, context, step)


@lru_cache(maxsize=1)  # a ClientApp asks again with every message
def _stateless_task(scenario: Scenario) -> Task:
    """A node may be a new process in each round, so its momentum lives in its Context."""
    return make_task(replace(scenario, momentum=0.0))


def _digits(context: Context) -> Digits:
    scenario = Scenario.from_config(context.run_config)
    task, unscaled = _stateless_task(scenario), float(context.run_config.get("unscaled", 0))
    assert isinstance(task, DigitsTask)  # the ServerApp has checked
    return task.digits_of(_client_number(scenario, context), unscaled)


def _step(
    scenario: Scenario, client: int, server_round: int, message: Message, context: Context
) -> Message:
    # A run without an audit shows what the bad rows do, so its nodes must not check them alone.
    kept = kept_rows(context) if context.run_config.get("audit") else None
    task = _stateless_task(scenario)
    if isinstance(task, DigitsTask) and (kept is not None or context.run_config.get("unscaled")):
        own, rows = _digits(context), slice(None) if kept is None else kept
        task = task.holding(Digits(own.images[rows], own.labels[rows]))
    samples, mislabelled = task.samples or 1, 0
    if scenario.attacks(client, server_round) and scenario.attack == "label-flip":
        mislabelled = samples
    elif scenario.is_poisoned(client) and scenario.poison == "label-flip":
        mislabelled = most_corrupt(scenario.bad_samples, samples)
    _plant(task, scenario, client, server_round)
    model = task.from_record(message.content.array_records["arrays"])
    (updates,) = task.updates(model, server_round, [client], [mislabelled])
    # An omniscient poisoner works on the batch, and takes its mean afterwards if need be.
    awaits_poison = scenario.is_poisoned(client) and scenario.omniscient_poison
    if scenario.label != OURS_B and not awaits_poison:
        updates = updates.mean(axis=0)
    claim = _claim(task, scenario, client, server_round)
    reply = trained(message, task.to_record(model + updates), claim, task.metrics(client))
    reply.content[NAME_TAG] = ConfigRecord({"client": client})
    return reply
