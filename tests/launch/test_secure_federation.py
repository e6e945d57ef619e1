"""One federation with TLS and node authentication, and what can go wrong in it."""

import pickle
import re
import shlex
from dataclasses import replace
from pathlib import Path

import pytest

from fedrobust.reporting.history import read_history
from fedrobust.reporting.truth import read_truth
from simulations.launch import keys
from simulations.launch.compose import local_services
from simulations.launch.federation import start_services
from simulations.launch.processes import LOOPBACK, LaunchError, free_ports, supervised

pytestmark = pytest.mark.processes

GUIDE = Path(__file__).parents[2] / "docs" / "deployment.md"
BOTH_APIS = Path(__file__).with_name("both_apis")


class Federation:
    def __init__(self, supervisor, project):
        self.supervisor, self.project = supervisor, project
        keys.main(project / "docker-compose.yml")
        names = ("docker-compose.yml", "docker-compose.secure.yml")
        self.services = local_services([project / name for name in names])
        self.address = f"{LOOPBACK}:{self.services['superlink'].port}"
        self.authority = project / "keys" / "public" / "ca.pem"
        waiting = {name: s for name, s in self.services.items() if name != "submit"}
        start_services(supervisor, waiting, project, show_run=False)

    def start_like(self, service, name, *options):
        """Another process like `service`. Later options override its own."""
        model = self.services[service]
        copy = replace(model, command=[*model.command, *options], depends_on={})
        start_services(self.supervisor, {name: copy}, self.project, show_run=False)

    def run(self, name, command):
        """Run an operator's command to its end."""
        self.supervisor.start(name, command, cwd=self.project)
        self.supervisor.wait_for_success(name, relies_on="superlink")
        return self.supervisor.log(name)

    def node_id(self, name):
        return int(re.search(rf"{name} as node (\d+)", self.supervisor.log("register"))[1])


@pytest.fixture(scope="module")
def federation(project):
    with supervised() as supervisor:
        yield Federation(supervisor, project)


@pytest.fixture(scope="module")
def troubled_run(federation):
    """The history file of a run that is still going on, in which a node has just been killed.

    Flower takes a minute to give that node up. The tests below use the time.
    """
    supervisor = federation.supervisor
    config = 'attack="garbage" aggregator="sos-b" rounds=3 audit=false unscaled=0.0'
    federation.start_like("submit", "submit", f"--run-config={config}")
    path = federation.project / "reports" / "federation.jsonl"
    supervisor.wait_until("submit", lambda: path.exists() and '"train"' in path.read_text())
    supervisor.processes["honest-2"].kill()
    return path


@pytest.fixture(scope="module")
def second_run(federation, troubled_run, tmp_path_factory):
    """What the app `both_apis` saw, once the Byzantine node was revoked as the guide says."""
    (revoke,) = re.findall(r"python -m \S+ revoke[^`]*", GUIDE.read_text().replace("\\\n", ""))
    revoke = revoke.replace("NODE_ID", str(federation.node_id("byzantine")))
    federation.run("revoke", shlex.split(revoke.replace("superlink:8000", federation.address)))
    # Compose runs this service again before each `submit`.
    federation.run("register-again", federation.services["register"].command)

    output = tmp_path_factory.mktemp("second") / "seen.pickle"
    config = f'nodes=4 dead="{federation.node_id("honest-2")}" output="{output}"'
    submit = ["python", "-m", "simulations.launch.control", "submit", str(BOTH_APIS)]
    submit += [f"--superlink={federation.address}", f"--root-certificates={federation.authority}"]
    federation.run("second", [*submit, f"--run-config={config}"])
    return pickle.loads(output.read_bytes())


def test_registering_again_succeeds_and_a_revoked_node_stays_out(federation, second_run):
    assert federation.supervisor.log("register-again").count("already") == 5
    remaining = {federation.node_id(name) for name in ("honest-1", "shifted", "poisoned")}
    report = second_run["legacy"].reports[1]
    assert report.weights.keys() == remaining and report.failures == 0
    assert report.names[federation.node_id("shifted")] == "shifted"


def test_legacy_clients_metrics_arrive(second_run):
    assert second_run["fit"] == [(10, {"accuracy": 0.75, "site": "clinic"})] * 3
    assert second_run["evaluate"] == [(10, {"accuracy": 0.5})] * 3
    assert second_run["legacy"].reports[1].metrics["accuracy"] == 0.75


def test_the_run_does_not_wait_for_an_excluded_node_and_hands_on_a_config_record(second_run):
    _, *others = sorted(second_run["legacy"].reports[1].weights)
    assert sorted(second_run["message"].reports[1].weights) == others
    assert second_run["about"] == [{"site": "clinic"}]


def test_strategies_can_be_copied_and_pickled_after_a_real_run(second_run):
    copies = second_run["legacy"], second_run["message"]
    for copied, original in zip(copies, second_run["originals"], strict=True):
        assert copied.reports[1].weights == original.reports[1].weights != {}


def test_a_failed_run_gives_a_failing_status(federation):
    federation.start_like("submit", "refused", '--run-config=attack="alie"')
    with pytest.raises(LaunchError, match=r"finished:failed.*cannot run in a deployment"):
        federation.supervisor.wait_for_success("refused", relies_on="superlink")


def test_an_unregistered_node_is_refused(federation, tmp_path):
    keys.write_keys(tmp_path, ["stranger"])
    key = f"--auth-supernode-private-key={tmp_path / 'stranger' / 'key'}"
    federation.start_like("honest-1", "stranger", key, f"--port={free_ports(1)[0]}")
    stranger = federation.supervisor.processes["stranger"]
    federation.supervisor.wait_until("superlink", lambda: stranger.poll() is not None)
    assert stranger.returncode != 0
    assert "Failed to activate SuperNode" in federation.supervisor.log("stranger")


def test_the_run_survives_a_killed_node_and_one_that_sends_garbage(
    federation, troubled_run, second_run
):
    federation.supervisor.wait_for_success("submit", relies_on="superlink")
    history = read_history(troubled_run)
    first, killed, shifted, poisoned, byzantine = read_truth(troubled_run).roles
    assert history.aggregator.startswith("SoSB")
    assert killed in history.reports[1].weights
    assert "bytes" in history.reports[1].rejected[byzantine]
    assert not any(byzantine in report.weights for report in history.reports.values())
    assert history.reports[3].weights.keys() == {first, shifted, poisoned}
    assert history.server_evaluations[3]["accuracy"] > 0.25
