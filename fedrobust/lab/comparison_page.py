"""The HTML page that compares aggregators on one scenario."""

from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element

from fedrobust.lab.attacks.catalogue import ATTACKS
from fedrobust.lab.attacks.poisons import POISONS
from fedrobust.lab.federation import Run
from fedrobust.lab.results import NO_ATTACK, results_table
from fedrobust.lab.run import roles
from fedrobust.lab.scenario import Scenario
from fedrobust.reporting.pages.curves import line_chart
from fedrobust.reporting.pages.history_page import trust_section
from fedrobust.reporting.pages.markup import document, table, tag

_MAX_ERROR = 100  # or one diverging rule would flatten the curves of the others
_CREDIT = "The MNIST digits are by Yann LeCun, Corinna Cortes and Christopher Burges."


def comparison_page(scenario: Scenario, runs: Mapping[str, Run]) -> str:
    """Runs of one scenario under different aggregators, by label."""
    metric = next(iter(runs.values())).task.metric
    curves = {
        label: {r: min(score, _MAX_ERROR) for r, score in run.scores.items()}
        for label, run in runs.items()
    }
    distance = f"Distance to the true mean, shown up to {_MAX_ERROR}"
    body = [
        tag("p", scenario.describe()),
        *_methods(scenario),
        table(*results_table(runs)),
        tag("h2", "Test accuracy" if metric == "accuracy" else distance),
        line_chart(metric, curves, NO_ATTACK),
    ]
    for label, run in runs.items():
        if run.reports:
            body += trust_section(f"Weights under {label}", run.reports, roles(scenario, run))
    if scenario.task == "mnist":
        body.append(tag("footer", tag("br"), tag("p", _CREDIT)))
    return document("fedrobust simulation", body)


def _methods(scenario: Scenario) -> Iterator[Element]:
    unreal = " It sees the honest updates, so it could not run in a deployment."
    if attack := ATTACKS.get(scenario.attack):
        key = " (μ is the honest clients' mean update)" * ("μ" in attack.summary)
        yield tag("p", f"The attack is {attack.summary}{key}.{unreal * scenario.omniscient_attack}")
    if poison := POISONS.get(scenario.poison):
        yield tag("p", f"The poison is {poison.summary}.{unreal * scenario.omniscient_poison}")
