"""One federation with TLS and node authentication, and what can go wrong in it."""

from dataclasses import replace

import pytest

from fedrobust.reporting.history import read_history
from fedrobust.reporting.truth import read_truth
from simulations.launch import keys
from simulations.launch.compose import local_services
from simulations.launch.federation import start_services
from simulations.launch.processes import LaunchError, free_ports, supervised

pytestmark = pytest.mark.processes


class Federation:
    def __init__(self, supervisor, project):
        self.supervisor, self.project = supervisor, project
        keys.main(project / "docker-compose.yml")
        names = ("docker-compose.yml", "docker-compose.secure.yml")
        self.services = local_services([project / name for name in names])
        waiting = {name: s for name, s in self.services.items() if name != "submit"}
        start_services(supervisor, waiting, project, show_run=False)

    def start_like(self, service, name, *options):
        """Another process like `service`. Later options override its own."""
        model = self.services[service]
        copy = replace(model, command=[*model.command, *options], depends_on={})
        start_services(self.supervisor, {name: copy}, self.project, show_run=False)


@pytest.fixture(scope="module")
def federation(project):
    with supervised() as supervisor:
        yield Federation(supervisor, project)


def test_an_unregistered_node_is_refused(federation, tmp_path):
    keys.write_keys(tmp_path, ["stranger"])
    key = f"--auth-supernode-private-key={tmp_path / 'stranger' / 'key'}"
    federation.start_like("honest-1", "stranger", key, f"--port={free_ports(1)[0]}")
    stranger = federation.supervisor.processes["stranger"]
    federation.supervisor.wait_until("superlink", lambda: stranger.poll() is not None)
    assert stranger.returncode != 0
    assert "Failed to activate SuperNode" in federation.supervisor.log("stranger")


def test_a_failed_run_gives_a_failing_status(federation):
    federation.start_like("submit", "refused", '--run-config=attack="alie"')
    with pytest.raises(LaunchError, match=r"finished:failed.*cannot run in a deployment"):
        federation.supervisor.wait_for_success("refused", relies_on="superlink")


def test_the_run_survives_a_killed_node_and_one_that_sends_garbage(federation):
    supervisor = federation.supervisor
    federation.start_like("submit", "submit", '--run-config=attack="garbage" aggregator="sos-b"')
    path = federation.project / "reports" / "federation.jsonl"
    supervisor.wait_until("submit", lambda: path.exists() and '"train"' in path.read_text())
    supervisor.processes["honest-2"].kill()
    supervisor.wait_for_success("submit", relies_on="superlink")

    history = read_history(path)
    first, killed, shifted, poisoned, byzantine = read_truth(path).roles
    assert history.aggregator.startswith("SoSB")
    assert killed in history.reports[1].weights
    assert history.reports[3].weights.keys() == {first, shifted, poisoned}
    assert all("bytes" in report.rejected[byzantine] for report in history.reports.values())
    assert history.server_evaluations[3]["accuracy"] > 0.25
