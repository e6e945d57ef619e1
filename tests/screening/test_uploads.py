"""Uploads that are not one plain model: several records, encoded ones, and oversized junk."""

import pickle

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, MetricRecord

from fedrobust import Defence, FedRobust, Robust, SoSA, contributions
from fedrobust.screening.uploads import OVERSIZED, oversized
from tests.flower.support import (
    LEGACY,
    MESSAGES,
    Sent,
    arrays_of,
    crowd,
    plain_mean,
    record,
    small_model,
)

MODEL = {"w": small_model()["w"]}
ODD = 99


def with_controls(names=("arrays", "control"), lie=0.0):
    """Replies with two records of the same keys. The first node may lie in the second."""
    models, controls = crowd(MODEL, 10), crowd({"w": np.zeros((4, 5))}, 10, noise=1, seed=1)
    controls[0].layers["w"] += lie
    replies = MESSAGES.replies(models)
    for reply, control in zip(replies, controls, strict=True):
        reply.content[names[0]] = reply.content.pop("arrays")
        reply.content[names[1]] = record(control.layers)
    return models, controls, replies


def train(strategy, replies):
    MESSAGES.configure(strategy, [each.metadata.src_node_id for each in replies], MODEL)
    return strategy.aggregate_train(1, replies)[0]


@pytest.mark.parametrize("wrap", [False, True])
def test_records_are_judged_together_and_share_one_set_of_weights(wrap):
    models, controls, replies = with_controls(lie=100)
    strategy = Robust(MESSAGES.flower.FedAvg()) if wrap else FedRobust()
    model = arrays_of(train(strategy, replies))
    weights = strategy.reports[1].weights
    assert weights[models[0].node] < 1e-3 and list(model) == ["w"]
    control = pickle.loads(pickle.dumps(strategy)).records["control"]["w"].numpy()
    for found, sent in ((model["w"], models), (control, controls)):
        expected = sum(weights[each.node] * each.layers["w"] for each in sent)
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_wrapped_optimiser_finds_every_record_and_steps_on_the_model():
    class Reading(MESSAGES.flower.FedAdam):
        def aggregate_train(self, server_round, replies):
            self.seen = {
                name: each["w"].numpy() for name, each in replies[0].content.array_records.items()
            }
            return super().aggregate_train(server_round, replies)

    models, controls, replies = with_controls()
    strategy = Robust(Reading(tau=1e-3), SoSA(epsilon=0))
    model = arrays_of(train(strategy, replies))
    expected, _ = MESSAGES.train(MESSAGES.flower.FedAdam(tau=1e-3), models, MODEL)
    np.testing.assert_allclose(model["w"], expected["w"], atol=1e-4)
    np.testing.assert_allclose(strategy.seen["control"], plain_mean(controls, "w"))
    assert list(strategy.seen) == ["arrays", "control"]


@pytest.mark.parametrize("options", [{}, {"arrayrecord_key": "y"}])
def test_the_model_is_the_named_record_or_else_the_first(logged, options):
    strategy = FedRobust(**options)
    model = train(strategy, with_controls(("y", "c"))[2])
    np.testing.assert_allclose(model["w"].numpy(), MODEL["w"], atol=0.05)
    assert list(strategy.records) == ["c"]
    assert any("took record 'y' for the model" in line for line in logged) == (not options)


def test_a_reply_that_lacks_or_garbles_a_record_is_set_aside():
    _, _, replies = with_controls()
    del replies[0].content["control"]
    replies[1].content["control"] = record({"w": b"junk"})
    replies[2].content["control"] = record({"w": np.full((4, 5), np.nan)})
    strategy = FedRobust()
    train(strategy, replies)
    reasons = strategy.reports[1].rejected.values()
    assert len(reasons) == 3 and all("'[control] w'" in reason for reason in reasons)


def test_legacy_clients_append_their_further_arrays(logged):
    models, controls, _ = with_controls(lie=100)
    for each, control in zip(models, controls, strict=True):
        each.layers["control"] = control.layers["w"]
    strategy = LEGACY.ours.Robust(LEGACY.flower.FedAvg())
    found, _ = LEGACY.train(strategy, models, MODEL)
    weights = strategy.reports[1].weights
    assert weights[models[0].node] < 1e-3 and not any("decode" in line for line in logged)
    for key in ("w", "control"):
        expected = sum(weights[each.node] * each.layers[key] for each in models)
        np.testing.assert_allclose(found[key], expected, atol=1e-5)


def test_a_strategy_keeps_an_attribute_of_its_own_called_records(api, defend):
    strategy = defend()
    assert strategy.records == {}
    strategy.records = [1]
    api.train(strategy, crowd(MODEL), MODEL)
    assert getattr(strategy, "strategy", strategy).records == strategy.records == [1]


def sparse(reply, kept=5):
    step = (reply.layers["w"] - MODEL["w"]).ravel()
    top = np.argsort(-abs(step))[:kept]
    return Sent(reply.node, {"indices": top, "values": step[top]})


def masked(reply):
    indices, values = sparse(reply).layers.values()
    return Sent(reply.node, {"mask": np.isin(range(MODEL["w"].size), indices), "values": values})


def quantised(reply):
    scale = abs(reply.layers["w"]).max() / 127 * (1 + reply.node % 3)
    return Sent(reply.node, {"w": np.int8(np.round(reply.layers["w"] / scale)), "scale": scale})


def densify(arrays, model):
    (indices, values), ((key, layer),) = arrays.values(), model.items()
    np.add.at(layer.reshape(-1), indices, values)  # in place, which must harm nothing
    return {key: layer}


def dequantise(arrays, model):
    whole, scale = arrays.values()
    return dict.fromkeys(model, whole * scale)


@pytest.mark.parametrize(("encode", "decode"), [(sparse, densify), (quantised, dequantise)])
def test_decode_gives_the_mean_of_the_decoded_uploads(api, defend, logged, encode, decode):
    replies = [encode(each) for each in crowd(MODEL, noise=0.3)]
    model, _ = api.train(defend(SoSA(epsilon=0), decode=decode), replies, {"w": MODEL["w"].copy()})
    decoded = [decode(each.layers, {"w": MODEL["w"].copy()})["w"] for each in replies]
    np.testing.assert_allclose(next(iter(model.values())), np.mean(decoded, axis=0), atol=1e-6)
    assert not any("decode" in line for line in logged)


@pytest.mark.parametrize(
    "encode", [sparse, masked, quantised, lambda each: sparse(each, each.node % 8 + 1)]
)
def test_without_decode_the_model_is_kept_and_a_warning_names_it(api, defend, logged, encode):
    model, _ = api.train(defend(), [encode(each) for each in crowd(MODEL, noise=0.3)], MODEL)
    assert model is None
    assert sum("pass decode=" in line for line in logged) == 1


@pytest.mark.parametrize("start", [{}, {"x": np.zeros(1)}, small_model() | {"seen": np.arange(3)}])
def test_ordinary_uploads_get_no_such_warning(api, logged, start):
    replies = crowd(small_model() | {"seen": np.arange(3)})
    for index, reply in enumerate(replies):
        reply.layers["steps"] += index
        reply.layers["seen"] += index * ("seen" in start)
    api.train(api.ours.FedRobust(), replies, start)
    assert not any("decode" in line for line in logged)


def test_a_pruning_mask_beside_all_weights_is_a_new_layout(api):
    replies = crowd({"w_orig": MODEL["w"], "w_mask": MODEL["w"] > 0})
    model, _ = api.train(api.ours.FedRobust(), replies, MODEL)
    np.testing.assert_array_equal(model["w_mask"], MODEL["w"] > 0, strict=True)


def test_indices_sent_as_floats_cannot_be_told_from_a_smaller_model_but_are_warned_of(api, logged):
    replies = [sparse(each) for each in crowd(MODEL, noise=0.3)]
    for reply in replies:
        reply.layers["indices"] = reply.layers["indices"].astype(float)
    api.train(api.ours.FedRobust(), replies, MODEL)
    assert sum("pass decode=" in line for line in logged) == 1


NONSENSE = [
    None,
    {},
    [np.ones(3)],
    {1: 2.0},
    {"w": "text"},
    {"w": [[1], [1, 2]]},
    {"w": np.ones(3)},
]


@pytest.mark.parametrize("result", [*NONSENSE, {"w": MODEL["w"] * np.nan}, IndexError])
def test_what_decode_cannot_decode_is_set_aside(result):
    def decode(arrays, model):
        if len(arrays["values"]) == 1:
            return [][0] if result is IndexError else result
        return densify(arrays, model)

    defence = Defence(decode=decode)
    replies = {each.node: sparse(each).layers for each in crowd(MODEL)}
    model = defence.aggregate(MODEL, replies | {ODD: sparse(crowd(MODEL)[0], 1).layers})
    assert list(defence.reports[1].rejected) == [ODD]
    np.testing.assert_allclose(model["w"], MODEL["w"], atol=0.05)


def test_decode_may_make_one_model_of_two_records():
    def decode(arrays, model):
        return densify({key: arrays[f"[{key}] w"] for key in ("indices", "values")}, model)

    sent = crowd(MODEL, noise=0.3)
    replies = MESSAGES.replies(sent)
    for reply, each in zip(replies, sent, strict=True):
        del reply.content["arrays"]
        for name, layer in sparse(each, 20).layers.items():
            reply.content[name] = record({"w": layer})
    model = train(Robust(MESSAGES.flower.FedAvg(), SoSA(epsilon=0), decode=decode), replies)
    np.testing.assert_allclose(model["w"].numpy(), plain_mean(sent, "w"), atol=1e-6)


def test_decode_must_be_a_function(defend):
    with pytest.raises(TypeError, match="decode must be a function"):
        defend(decode="top-k")


def test_wrapped_code_reads_each_nodes_weight_and_metrics(api):
    class Nova(api.flower.FedAvg):
        def aggregate_train(self, server_round, replies):
            self.nodes = contributions(replies[0])
            return super().aggregate_train(server_round, replies)

        def aggregate_fit(self, server_round, results, failures):
            self.nodes = contributions(results[0][1])
            return super().aggregate_fit(server_round, results, failures)

    replies, strategy = crowd(MODEL, 4), api.ours.Robust(Nova(), mode="observe")
    for reply, steps in zip(replies, [5, 8, 12, 16], strict=True):
        reply.metrics = {"num-examples": 10 * steps, "steps": steps}
    api.train(strategy, [*replies, Sent(ODD, {"w": b"junk"})], MODEL)
    assert sum(each.metrics["steps"] for each in strategy.nodes.values()) == 41
    for reply in replies:
        weight, examples, _ = strategy.nodes[reply.node]
        assert weight == pytest.approx(examples / 410) and examples == reply.metrics["num-examples"]
    with pytest.raises(TypeError, match="the one reply that Robust hands"):
        contributions(MESSAGES.replies(replies)[0])


@pytest.mark.parametrize(
    ("sent", "options", "words"),
    [
        ({"layers": {}}, {}, "put its trained model into its reply"),
        ({"layers": {"w": b"junk"}}, {}, "as NumPy arrays of numbers"),
        ({"layers": {"w": MODEL["w"] * np.nan}}, {}, "lower the learning rate"),
        ({"layers": {"w": np.stack([MODEL["w"]] * 3)}}, {"max_batch": 2}, "Raise max_batch"),
        ({"layers": MODEL, "metrics": {"num-examples": -1}}, {}, "report its number of examples"),
        ({"layers": MODEL}, {"decode": lambda arrays: arrays}, "decode(arrays, model) gets two"),
        ({"error": "no GPU"}, {}, "The fault is in the ClientApp"),
    ],
)
def test_a_round_that_rejects_all_for_one_reason_says_what_to_do(api, logged, sent, options, words):
    replies = [Sent(node, **sent) for node in range(2, 6)]
    assert api.train(api.ours.FedRobust(**options), replies, MODEL)[0] is None
    assert "kept the model" in logged[0] and words in logged[0]


JUNK = {
    "layers": {"layers": dict.fromkeys(map(str, range(3000)), b"")},
    "metrics": {"metrics": dict.fromkeys(map(str, range(3000)), 1.0) | {"num-examples": 1}},
    "list entries": {"metrics": {"num-examples": 1, "curve": [0.5] * 300_000}},
    "a long name": {"metrics": {"num-examples": 1, "x" * 10**6: 1.0}},
}


@pytest.mark.parametrize("case", JUNK)
def test_an_oversized_reply_is_refused(api, case):
    junk, strategy, defence = (
        Sent(ODD, **{"layers": MODEL} | JUNK[case]),
        api.ours.FedRobust(),
        Defence(),
    )
    replies = [junk, *crowd(MODEL)]
    api.train(strategy, replies, MODEL)
    metrics = {each.node: each.metrics for each in replies}
    defence.aggregate(MODEL, {each.node: each.layers for each in replies}, metrics=metrics)
    assert strategy.reports[1].rejected == defence.reports[1].rejected == {ODD: OVERSIZED}


@pytest.mark.parametrize("kind", [ArrayRecord, MetricRecord, ConfigRecord])
def test_so_is_one_with_many_records(logged, kind):
    replies = MESSAGES.replies([Sent(ODD), *crowd(MODEL)], "evaluate")
    replies[0].content.update({str(index): kind() for index in range(3000)})
    assert FedRobust().aggregate_evaluate(1, replies)["loss"] == 0.5
    assert logged == [f"fedrobust: set aside node {ODD}: {OVERSIZED}"]


def test_so_is_one_with_a_long_name_for_a_record():
    replies, strategy = MESSAGES.replies([Sent(ODD, MODEL), *crowd(MODEL)]), FedRobust()
    replies[0].content["x" * 10**6] = record(MODEL)
    train(strategy, replies)
    assert strategy.reports[1].rejected == {ODD: OVERSIZED}


def test_a_size_that_is_usual_is_no_junk():
    small, large, junk = [{"a": 1}], [{"cases": [0.5] * 10**6}], [range(200_000)]
    assert oversized({1: small, 2: large}, MODEL) == {2}
    assert oversized({1: large, 2: large, 3: small, 4: junk}, MODEL) == {4}
    deep = dict.fromkeys(map(str, range(5000)), np.ones(1))
    assert oversized({1: [], 2: [], 3: [deep]}, deep) == set()
