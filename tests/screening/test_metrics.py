"""Metrics on the train and evaluate paths."""

import numpy as np
import pytest
from flwr.app import MetricRecord

from fedrobust import FedRobust, Robust, SoSA, contributions
from tests.flower.support import LEGACY, MESSAGES, Sent, crowd, halving, record, small_model

MODEL = small_model()
ODD = 99
ROBUST = "fedrobust/robust/"
MODES = ["vote", "strict", "lenient", "observe"]


def scored(count=10):
    replies = crowd(MODEL, count)
    for index, reply in enumerate(replies):
        reply.metrics = {"num-examples": 10, "loss": 1 + index**2 / 100, "accuracy": 0.9}
    return replies


@pytest.fixture(params=["train", "evaluate"])
def phase(request):
    return request.param


@pytest.fixture
def run(api, phase):
    if phase == "train":
        return lambda strategy, replies: api.train(strategy, replies, MODEL)[1]
    return api.evaluate


def values(replies, key):
    return np.array([reply.metrics[key] for reply in replies])


def reporting(counts, losses):
    return [
        Sent(node, reply.layers, {"num-examples": count, "loss": loss, "figure": loss})
        for node, (reply, count, loss) in enumerate(
            zip(crowd(MODEL, len(counts)), counts, losses, strict=True), start=2
        )
    ]


# The sites' sizes and values, FedAvg's figure, and the sites that alone move it far.
HIDDEN_BY_A_ROBUST_MEAN = {
    "a large weak site": ([4200, 120, 110, 130, 140], [0.71, 0.9, 0.91, 0.89, 0.9], 0.73, [2]),
    "a loss that rose": ([100] * 5, [1.9, 0.43, 0.42, 0.44, 0.43], 0.724, [2]),
    "missed cases at two sites": ([100] * 10, [12.0, 30.0] + [0.0] * 8, 4.2, [2, 3]),
    "nothing odd": ([100, 300, 50, 80, 200], [0.5, 0.3, 0.6, 0.45, 0.35], 0.378, []),
}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("case", HIDDEN_BY_A_ROBUST_MEAN)
def test_the_users_key_holds_fedavgs_figure(run, defend, logged, case, mode):
    counts, losses, figure, movers = HIDDEN_BY_A_ROBUST_MEAN[case]
    replies, strategy = reporting(counts, losses), defend(mode=mode)
    flowers = MESSAGES.evaluate(MESSAGES.flower.FedAvg(), replies)
    assert flowers["loss"] == pytest.approx(figure, abs=1e-3)
    metrics = run(strategy, replies)
    assert {key: metrics[key] for key in flowers} == pytest.approx(flowers)
    assert {int(line.split()[2]) for line in logged if "alone moves" in line} == set(movers)


def test_a_node_that_moves_a_metric_is_named_once_with_both_figures():
    strategy, replies = FedRobust(), reporting([100] * 5, [1.9, 0.43, 0.42, 0.44, 0.43])
    for number in (1, 2, 3):
        MESSAGES.train(strategy, replies, MODEL, number)
    notes = [(n, note) for n, each in strategy.reports.items() for note in each.notes]
    assert [each for each in notes if "'loss'" in each[1]] == [
        (1, "node 2 alone moves the training metric 'loss' from 0.43 to 0.724")
    ]


@pytest.mark.parametrize("mode", MODES)
def test_a_suspects_metrics_are_reported_only_when_observing(api, mode):
    def answer(node, model):
        sent = halving(node, model)
        if node == 2:
            sent.layers, sent.metrics["loss"] = dict.fromkeys(model, b"junk"), 10.5
        return sent

    seen, replies = [], reporting([10] * 5, [10.5, 0.5, 0.5, 0.5, 0.5])
    plain, own = (
        api.ours.FedRobust(mode=mode, fraction_evaluate=0.0, **options)
        for options in ({}, {api.evaluate_fn: api.metrics_fn(lambda all_: seen.extend(all_) or {})})
    )
    for strategy in (plain, own):
        api.run(strategy, MODEL, range(2, 7), answer, 8)
        assert strategy.node_summary()[2].verdict == "suspect"
    assert api.evaluate(plain, replies)["loss"] == pytest.approx(2.5 if mode == "observe" else 0.5)
    api.evaluate(own, replies)
    assert len(seen) == (5 if mode == "observe" else 4)


def test_a_node_that_is_held_back_in_one_round_still_reports(api, defend):
    replies = reporting([10] * 5, [10.5, 0.5, 0.5, 0.5, 0.5])
    replies[0].layers["w"] = replies[0].layers["w"] + 1000
    metrics = api.train(defend(), replies, MODEL)[1]
    assert (metrics["loss"], metrics[ROBUST + "loss"]) == pytest.approx((2.5, 0.5))


def test_a_wrapped_strategy_reads_robust_values_and_passes_on_true_ones():
    class Messages(MESSAGES.flower.FedAvg):
        def aggregate_evaluate(self, server_round, replies):
            figure = replies[0].content["metrics"]["figure"]
            return MetricRecord({"figure": figure, "read": figure})

    class Legacy(LEGACY.flower.FedAvg):
        def aggregate_evaluate(self, server_round, results, failures):
            ((_, result),) = results
            return result.loss, {"figure": result.metrics["figure"], "read": result.loss}

    replies = reporting([10] * 5, [10.5, 0.5, 0.5, 0.5, 0.5])
    for api, own in ((MESSAGES, Messages), (LEGACY, Legacy)):
        metrics = api.evaluate(api.ours.Robust(own()), replies)
        assert (metrics["figure"], metrics["read"]) == pytest.approx((2.5, 0.5))
    assert metrics["loss"] == pytest.approx(2.5)


def test_a_liar_moves_the_robust_average_little(run, defend):
    replies = scored()
    honest = values(replies, "loss").mean()
    replies[3].metrics |= {"loss": 1e30, "accuracy": -5.0, "num-examples": 10**15}
    metrics = run(defend(), replies)
    assert metrics[ROBUST + "loss"] == pytest.approx(honest, abs=0.06)
    assert (metrics[ROBUST + "accuracy"], metrics["accuracy"]) == pytest.approx((0.9, -5))


@pytest.mark.parametrize("lie", [-1e9, -0.5, 0.0, 0.5, 1.3, 2.0, 1e9])
def test_no_lie_moves_a_metric_by_more_than_the_liars_share_of_half_the_median(lie):
    replies = scored(20)
    replies[0].metrics["accuracy"] = lie
    robust = MESSAGES.evaluate(FedRobust(), replies)[ROBUST + "accuracy"]
    assert abs(robust - 0.9) <= 0.45 / 20 + 1e-9


@pytest.mark.parametrize(
    "accuracies",
    [[0.99, 0.98, 0.98, 0.97, 0.96, 0.95, 0.93, 0.9, 0.75, 0.59], [1.0] * 8 + [0.5] * 2],
)
def test_skewed_honest_values_keep_their_mean(run, defend, accuracies):
    replies = scored()
    for reply, accuracy in zip(replies, accuracies, strict=True):
        reply.metrics["accuracy"] = accuracy
    assert run(defend(), replies)[ROBUST + "accuracy"] == pytest.approx(0.9)


def test_one_client_cannot_set_a_metric_even_at_epsilon_zero(run, defend):
    replies = scored(3)
    replies[0].metrics["loss"] = 1e9
    assert run(defend(SoSA(epsilon=0)), replies)[ROBUST + "loss"] == pytest.approx(1.03)


def test_at_epsilon_zero_with_a_large_cap_the_metrics_are_fedavgs(run, defend):
    replies = scored()
    for index, reply in enumerate(replies):
        reply.metrics |= {"num-examples": 3**index, "loss": 10.0 ** (5 - index)}
    expected = MESSAGES.evaluate(MESSAGES.flower.FedAvg(), replies)
    metrics = run(defend(SoSA(epsilon=0), examples_cap=1e9), replies)
    assert {key: metrics[ROBUST + key] for key in expected} == pytest.approx(expected)


def test_metrics_are_weighed_by_examples_up_to_the_cap(run, defend):
    replies = scored(5)
    for reply, count in zip(replies, [10, 20, 30, 40, 10**9], strict=True):
        reply.metrics["num-examples"] = count
    expected = np.average(values(replies, "loss"), weights=[10, 20, 30, 40, 60])
    assert run(defend(examples_cap=2), replies)[ROBUST + "loss"] == pytest.approx(expected)


@pytest.mark.parametrize("value", [float("nan"), float("inf"), 1e308])
def test_a_value_that_is_not_finite_costs_only_itself(run, defend, logged, value):
    replies = scored()
    replies[9].metrics["accuracy"] = value
    metrics = run(defend(), replies)
    assert metrics["accuracy"] == pytest.approx(0.9)
    assert metrics["loss"] == pytest.approx(values(replies, "loss").mean())
    assert not any("set aside" in line for line in logged)
    assert any("'accuracy' from 1 of 10 nodes" in line for line in logged)


FAULTS = {
    "nan count": ({"num-examples": float("nan")}, "not finite"),
    "negative count": ({"num-examples": -90}, "is negative"),
    "list for a count": ({"num-examples": [1, 2]}, "is a list"),
    "no count": ({"num-examples": None}, "examples"),
}


@pytest.mark.parametrize("case", FAULTS)
def test_a_users_function_sees_only_replies_with_a_sound_count(
    api, phase, run, defend, logged, case
):
    def weighted(each):
        seen.extend(each)
        total = sum(metrics["num-examples"] for metrics in each)
        return {"mine": sum(m["num-examples"] * m["accuracy"] for m in each) / total}

    seen, (changes, reason) = [], FAULTS[case]
    odd = {k: v for k, v in (scored()[0].metrics | changes).items() if v is not None}
    strategy = defend(flower={getattr(api, f"{phase}_fn"): api.metrics_fn(weighted)})
    replies = [Sent(ODD, MODEL, odd), *scored()]
    replies[1].metrics["extra"] = 1
    assert run(strategy, replies)["mine"] == pytest.approx(0.9)
    assert len(seen) == 10 and seen[0]["extra"] == 1
    assert any(f"set aside node {ODD}: metric" in line and reason in line for line in logged)


@pytest.fixture
def with_function(api, phase, run, defend):
    def run_with(function, replies):
        return run(defend(flower={getattr(api, f"{phase}_fn"): api.metrics_fn(function)}), replies)

    return run_with


@pytest.mark.parametrize("lengths", [[34, 34, 33], [3, 3, 3, 2, 1], [5, 0, 9000]])
def test_a_users_function_sees_lists_as_they_were_sent(with_function, lengths):
    replies, seen = scored(len(lengths)), []
    for reply, length in zip(replies, lengths, strict=True):
        reply.metrics["cases"] = np.linspace(0, 1, length).tolist()
    metrics = with_function(lambda each: seen.extend(m["cases"] for m in each) or {"n": 1}, replies)
    assert seen == [reply.metrics["cases"] for reply in replies] and metrics["n"] == 1


def test_a_users_function_sees_gaps_and_nans_as_they_were_sent(with_function):
    replies, seen = scored(5), []
    del replies[0].metrics["accuracy"]
    replies[1].metrics |= {"accuracy": np.nan, "rare": 3}
    with_function(lambda each: seen.extend(each) or {}, replies)
    np.testing.assert_equal([m.get("accuracy") for m in seen], [None, np.nan, 0.9, 0.9, 0.9])
    assert [m.get("rare") for m in seen] == [None, 3, None, None, None]


def without_auc(absent):
    """Five sites, of which the weakest lack a class."""
    replies = scored(5)
    for index, reply in enumerate(replies):
        reply.metrics |= {"accuracy": 0.6 if index < 2 else 0.9}
        reply.metrics |= absent if index < 2 else {"auc": 0.8}
    return replies


ABSENT = [{}, {"auc": np.nan}, {"auc": []}]


@pytest.mark.parametrize("absent", ABSENT)
def test_a_site_without_an_auc_loses_only_that(run, defend, absent):
    metrics = run(defend(), without_auc(absent))
    for prefix in ("", ROBUST):
        assert (metrics[f"{prefix}accuracy"], metrics[f"{prefix}auc"]) == pytest.approx((0.78, 0.8))


@pytest.mark.parametrize("absent", [{}, {"auc": []}])
def test_a_function_that_trips_over_a_gap_gives_way_to_our_averages(with_function, absent):
    def means(each):
        return {key: sum(m[key] for m in each) / len(each) for key in ("accuracy", "auc")}

    metrics = with_function(means, without_auc(absent))
    assert (metrics["accuracy"], metrics["auc"]) == pytest.approx((0.78, 0.8))


def test_a_site_without_a_loss_loses_only_that(api, defend):
    replies = without_auc({"loss": np.nan})
    metrics = api.evaluate(defend(), replies)
    assert (metrics["accuracy"], metrics["auc"]) == pytest.approx((0.78, 0.8))
    assert metrics["loss"] == pytest.approx(values(replies[2:], "loss").mean())


def test_a_function_that_raises_is_tried_once(with_function, logged):
    calls = []
    metrics = with_function(lambda each: calls.append(each) or 1 / 0, scored())
    assert metrics["loss"] == pytest.approx(1.285) and len(calls) == 1
    assert "ZeroDivisionError" in logged[-1]


def with_matrices(odd):
    replies = MESSAGES.replies(scored(5), "evaluate")
    for index, reply in enumerate(replies):
        matrix = np.array([[10 + index, 1], [2, 10]]) if index or odd is None else odd
        reply.content["confusion"] = record({"counts": matrix})
    return replies


@pytest.mark.parametrize(("odd", "right"), [(None, 110), (b"junk", None), (np.ones((3, 3)), None)])
@pytest.mark.parametrize("wrap", [False, True])
def test_a_confusion_matrix_reaches_the_users_function(wrap, odd, right):
    def pool(contents, _):
        matrix = sum(each["confusion"]["counts"].numpy() for each in contents)
        return MetricRecord({"right": int(matrix.trace())})

    options = {"evaluate_metrics_aggr_fn": pool}
    strategy = Robust(MESSAGES.flower.FedAvg(**options)) if wrap else FedRobust(**options)
    assert strategy.aggregate_evaluate(1, with_matrices(odd)).get("right") == right


def test_a_wrapped_strategy_finds_the_mean_confusion_matrix():
    class Reading(MESSAGES.flower.FedAvg):
        def aggregate_evaluate(self, server_round, replies):
            return replies[0].content["confusion"]["counts"].numpy(), contributions(replies[0])

    matrix, nodes = Robust(Reading()).aggregate_evaluate(1, with_matrices(None))
    assert matrix.tolist() == [[12, 1], [2, 10]]
    assert [each.weight for each in nodes.values()] == [0.2] * 5
    lied, _ = Robust(Reading()).aggregate_evaluate(1, with_matrices(np.full((2, 2), 10**9)))
    assert abs(lied - matrix).max() < 1


def test_lists_are_treated_entry_by_entry(logged):
    replies, curves = scored(), np.random.default_rng(0).random((10, 3))
    curves[0] = [1e9, -1e9, 0.5]
    for reply, curve in zip(replies, curves.tolist(), strict=True):
        reply.metrics["curve"] = curve
    ordered = np.sort(curves, axis=0)
    curves[0, :2] = ordered[-3, 0], ordered[2, 1]  # the nearest of the central values
    expected = curves.mean(axis=0)
    metrics = MESSAGES.train(FedRobust(), replies, MODEL)[1]
    assert metrics[ROBUST + "curve"] == pytest.approx(expected)
    assert metrics["curve"] == pytest.approx(values(replies, "curve").mean(axis=0))
    assert any("alone moves the training metric 'curve'" in line for line in logged)
    replies.append(Sent(ODD, MODEL, replies[1].metrics | {"curve": [0.0] * 50}))
    metrics = MESSAGES.evaluate(FedRobust(SoSA(2 / 11)), replies)
    assert metrics[ROBUST + "curve"] == pytest.approx(expected)
    assert any("'curve' from 1 of 11 nodes" in line for line in logged)


@pytest.mark.parametrize(("undefined", "expected"), [(7, 0.9), (8, None)])
def test_a_metric_is_left_out_if_only_attackers_might_have_it(run, defend, undefined, expected):
    replies = scored()
    for reply in replies[:undefined]:
        reply.metrics["accuracy"] = float("nan")
    assert run(defend(), replies).get("accuracy") == pytest.approx(expected)


def test_evaluation_survives_errors_duplicates_and_empty_replies(api, defend):
    flood = [Sent(ODD, metrics={"num-examples": 1, "loss": 50.0, "accuracy": -9.0})] * 30
    replies = [Sent(2, error="lost"), Sent(3, metrics={}), *flood, *scored()]
    metrics = api.evaluate(defend(), replies)
    assert (metrics[ROBUST + "accuracy"], metrics["accuracy"]) == pytest.approx((0.9, 81 / 101))


def test_evaluation_with_nothing_usable_has_no_result(api, defend, logged):
    assert api.evaluate(defend(), []) is None and not logged
    assert api.evaluate(defend(), [Sent(2, error="lost")]) is None
    assert "has no evaluation: too few usable replies: 0 of 1" in logged[0]


def test_clients_cannot_forge_the_headline(api, defend):
    replies = scored()
    for reply in replies:
        reply.metrics["fedrobust/verified"] = 1
    assert "fedrobust/verified" not in api.train(defend(), replies, MODEL)[1]


def test_the_count_follows_weighted_by_key():
    replies = crowd(MODEL, 3)
    for reply, tokens in zip(replies, [1, 2, 3], strict=True):
        reply.metrics = {"tokens": tokens}
    strategy = FedRobust(SoSA(epsilon=0), examples_cap=2, weighted_by_key="tokens")
    MESSAGES.train(strategy, replies, MODEL)
    assert list(strategy.reports[1].weights.values()) == pytest.approx([1 / 6, 2 / 6, 3 / 6])
