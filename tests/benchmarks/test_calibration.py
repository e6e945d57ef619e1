"""Honest sites are not named, neither by chance nor by attackers' design. Faulty ones are."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from simulations.benchmarks.whole_runs import calibration, framing, verdicts
from simulations.benchmarks.whole_runs._random_federations import Plan, RandomFederation, draw_plan


@pytest.mark.parametrize("seed", range(8))
def test_a_random_honest_federation_names_nobody(seed):
    plan = draw_plan(seed)
    assert calibration.outcome(replace(plan, rounds=20), seed)["accused"] == ""


HONEST = {
    "slow training": Plan(),
    "long after convergence": Plan(10, 10, 150, inputs=64, classes=10, hidden=(16,), rate=0.3),
    "unequal sites": Plan(rounds=30, size_spread=1.0, rate=0.2),
    "late joiners": Plan(10, 10, 60, skew=0.5, late=0.2, rate=0.3, mode="lenient"),
    "slow sites": Plan(10, 10, 30, slow=0.2),
    "single steps of Adam": Plan(rounds=40, rows=30, optimiser="adam", rate=1e-4),
}


@pytest.mark.parametrize("case", HONEST)
def test_hard_honest_cases_name_nobody(case):
    assert calibration.outcome(HONEST[case], 0)["accused"] == ""


LAGS = pytest.mark.xfail(strict=True, reason="to answer an old model can look like a reversed step")
STANDS_OUT = pytest.mark.xfail(strict=True, reason="a tiny model, in which its step really is long")


@pytest.mark.parametrize(
    ("seed", "rounds"),
    [
        # The model moves away from a site.
        *((20, 130), (101, 52), (2106, 21)),
        (2296, 333),  # and the learning rate falls
        *((2205, 48), (3250, 24)),  # Sites answer an old model during a warm-up.
        (2285, 60),  # A site holds one class, which stands out in one of ten inputs.
        *(
            pytest.param(*each, marks=LAGS)
            for each in ((139, 130), (2294, 20), (3158, 87), (3335, 28))
        ),
        *(pytest.param(*each, marks=STANDS_OUT) for each in ((3010, 22), (3264, 361))),
    ],
)
def test_random_federations_with_an_odd_honest_site_name_nobody(seed, rounds):
    federation = RandomFederation(draw_plan(seed), seed)
    for _ in islice(federation.rounds(), rounds):
        assert all(each.verdict != "suspect" for each in federation.defence.node_summary().values())


@pytest.mark.parametrize("plot", framing.PLOTS)
def test_no_plot_frames_an_honest_site(plot):
    assert framing.measure(plot, 1000)["accused"] == ""


PLANTED = pytest.mark.xfail(
    strict=True, reason="its steps keep turning one way, so a push that way plants a response"
)


@pytest.mark.parametrize(
    ("plot", "seed"),
    [
        ("Stall the model", 10),  # The victim holds one class.
        ("Resemble all steps but its own", 10),
        pytest.param("Push the way its step is changing", 10, marks=PLANTED),
        ("Stall the model", 11),  # The victim is slow.
        ("Copy its step", 11),
    ],
)
def test_no_plot_frames_a_site_that_is_odd_already(plot, seed):
    assert framing.measure(plot, seed)["accused"] == ""


def shuffled_labels(federation):
    federation.labels[0] = np.roll(federation.labels[0], 1)


def tiny_rate(federation):
    federation.rates[0] /= 100


def blank_inputs(federation):
    federation.inputs[0][:] = 0


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(shuffled_labels, "labels"), (tiny_rate, "learning rate"), (blank_inputs, "inputs")],
)
def test_the_right_cause_is_among_those_given(fault, cause):
    federation = RandomFederation(Plan(rounds=15, rate=0.2), 0)
    fault(federation)
    calibration.suspects(federation)
    summaries = federation.defence.node_summary()
    assert [site for site, each in summaries.items() if each.findings] == [0]
    assert cause in summaries[0].evidence


def test_a_layer_that_one_site_has_frozen_is_named():
    def frozen(steps):
        steps[0][: 24 * 20] = 0
        return steps

    federation = RandomFederation(Plan(rounds=4), 0)
    assert calibration.suspects(federation, frozen) == {}
    summary = federation.defence.node_summary()[0]
    assert (
        summary.findings == ("frozen-layer",) and "left 'fc0.weight' unchanged" in summary.evidence
    )


def test_noise_is_named_although_a_sample_often_holds_a_third_of_it():
    found = verdicts.measure("10 of 100", 0.1, "noise ×1", 1000, 12)
    assert found["caught"] >= 0.85 * found["attackers"] > 0 and found["accused"] == 0
