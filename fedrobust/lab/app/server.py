"""The ServerApp that runs a scenario on Flower's Ray engine or in a deployment."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fedrobust.auditing.messages import audit
from fedrobust.estimation.aggregators import SoSB
from fedrobust.lab.app.remote import RemoteFederation
from fedrobust.lab.attacks.adversary import AGAINST, FOR
from fedrobust.lab.federation import Run
from fedrobust.lab.scenarios.comparison_page import comparison_page
from fedrobust.lab.scenarios.run import check_runnable, roles, run_on
from fedrobust.lab.scenarios.scenario import Scenario, ScenarioError
from fedrobust.reporting.history import read_quietly
from fedrobust.reporting.pages.audit_section import audit_section
from fedrobust.screening.npy import view_model

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    scenario = Scenario.from_config(context.run_config)
    # Flower offers no public way to tell its two engines apart.
    simulated = type(grid).__name__ == "InMemoryGrid"
    lies_in_votes = scenario.vote in (FOR, AGAINST)
    sees_all = scenario.omniscient_attack or scenario.omniscient_poison or lies_in_votes
    if sees_all and not simulated:
        raise ScenarioError(
            "this scenario needs to see the honest clients' updates, so it cannot run in a "
            'deployment. Try attack="scaling" and poison="label-flip", undisguised, not adaptive, '
            'and with vote="honest"'
        )
    audits, unscaled = context.run_config.get("audit", False), context.run_config.get("unscaled", 0)
    if not (isinstance(audits, bool) and isinstance(unscaled, int | float) and 0 <= unscaled <= 1):
        raise ScenarioError("audit must be true or false, and unscaled a share from 0 to 1")
    if (audits or unscaled) and scenario.task != "mnist":
        raise ScenarioError(f"task {scenario.task} has no rows for audit or unscaled")
    check_runnable(scenario)
    page = Path(str(context.run_config["report"])).absolute()
    if page.suffix != ".html":
        raise ScenarioError(f"report must end in .html, not {page.name!r}")
    page.parent.mkdir(parents=True, exist_ok=True)
    _wait_for_clients(grid, scenario.clients, patience=20 if simulated else 300)

    print(f"{scenario.label}. {scenario.describe()}")
    names = str(context.run_config.get("names", "")).split()
    federation, history = RemoteFederation(grid, scenario, names), page.with_suffix(".jsonl")
    section = []
    if audits:
        print(audit(grid, SoSB(scenario.epsilon, scenario.alpha), report_path=history))
        section = list(audit_section(read_quietly(history)))
    run = run_on(federation, scenario, history, partial(_print_round, scenario))
    page.write_text(comparison_page(scenario, {scenario.label: [run]}, section), encoding="utf-8")
    layers: dict[str, Any] = view_model(run.model)
    np.savez(page.with_suffix(".npz"), **layers)
    print(f"Wrote the report to {page}, and the final model beside it.")
    if run.crash:
        raise RuntimeError(f"{scenario.label} {run.crash}")
    if run.reports and all(report.skipped for report in run.reports.values()):
        raise RuntimeError(f"no round had enough usable replies: {run.reports[1].rejected}")


def _wait_for_clients(grid: Grid, clients: int, patience: float) -> None:
    deadline = time.monotonic() + patience
    while (connected := len(list(grid.get_node_ids()))) < clients and time.monotonic() < deadline:
        time.sleep(0.5)
    if connected != clients:
        raise ScenarioError(
            f"the run-config has clients={clients}, but {connected} nodes are connected. Change "
            f'either; in a simulation, pass --federation-config "num-supernodes={clients}"'
        )


def _print_round(scenario: Scenario, run: Run) -> None:
    parts = [f"Round {run.rounds_done}: {run.task.metric} {run.scores[run.rounds_done]:.3f}"]
    if report := run.reports.get(run.rounds_done):
        for node, role in roles(scenario, run).items():
            missing = "set aside" if node in report.rejected else "absent"
            weight = f"{report.weights[node]:.2f}" if node in report.weights else missing
            parts.append(f"{role} {weight}")
    print(" | ".join(parts))
