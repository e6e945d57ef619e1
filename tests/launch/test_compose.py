"""The compose files, as Compose itself reads them."""

import json
import re
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from simulations.launch.compose import COMPOSE, local_services, resolve
from simulations.launch.keys import main as make_keys
from simulations.launch.offline import offline_switches
from simulations.launch.processes import LOOPBACK, LaunchError

GUIDE = Path(__file__).parents[2] / "docs" / "deployment.md"
PLAIN = ["docker-compose.yml"]
SECURE = [*PLAIN, "docker-compose.secure.yml"]


def services_in(project, names):
    return resolve([project / name for name in names])


@pytest.mark.parametrize("names", [PLAIN, SECURE], ids=["plain", "secure"])
def test_one_local_image_no_root_no_outside_calls_and_no_published_port(project, names):
    services = services_in(project, names)
    assert [name for name, service in services.items() if "build" in service] == ["superlink"]
    assert [name for name, service in services.items() if "ports" in service] == []
    for service in services.values():
        assert (service["image"], service["pull_policy"]) == ("fedrobust-demo", "never")
        assert service["user"] == "1000:1000"
        assert offline_switches().items() <= service["environment"].items()
        assert service["environment"]["http_proxy"] == service["environment"]["HTTPS_PROXY"] == ""
        # `make federation` mounts nothing, so it relies on this.
        for mount in service.get("volumes", []):
            assert mount["target"] == mount["source"].replace(str(project), "/app")


@pytest.mark.parametrize("names", [PLAIN, SECURE], ids=["plain", "secure"])
def test_the_guides_recipe_runs_as_the_owner_of_the_files_and_ends_its_containers(project, names):
    """The recipe runs in a shell in which `make` does nothing, and `docker` is only Compose."""
    recipe = re.findall(r"```sh\n(.*?)```", GUIDE.read_text(), re.DOTALL)[len(names) - 1]
    stand_ins = f"""
        id() {{ echo 4321; }}; make() {{ :; }}
        docker() {{ echo "$2" >&2; "{COMPOSE}" config --format json >services.json; }}
    """
    done = subprocess.run(["sh", "-ec", stand_ins + recipe], cwd=project, capture_output=True)
    assert done.returncode == 0 and done.stderr.split()[-1] == b"down"
    services = json.loads((project / "services.json").read_text())["services"]
    assert services.keys() == services_in(project, names).keys()
    assert {service["user"] for service in services.values()} == {"4321:4321"}


def test_the_run_is_submitted_once_five_nodes_are_healthy(project):
    services = services_in(project, PLAIN)
    nodes = {name for name, s in services.items() if s["command"][0] == "flower-supernode"}
    waits = {name: need["condition"] for name, need in services["submit"]["depends_on"].items()}
    assert len(nodes) == 5 and waits == dict.fromkeys(nodes, "service_healthy")


@pytest.mark.parametrize(("name", "port"), [("superlink", 8000), ("honest-1", 9094)])
def test_a_health_check_passes_over_a_proxy_and_follows_the_services_answer(project, name, port):
    answers = [200, 503]

    class Health(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(answers.pop(0))
            self.end_headers()

    code = services_in(project, PLAIN)[name]["healthcheck"]["test"][-1]
    with HTTPServer((LOOPBACK, 0), Health) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        assert f"{LOOPBACK}:{port}/" in code
        command = [sys.executable, "-c", code.replace(f":{port}/", f":{server.server_port}/")]
        statuses = [subprocess.run(command, capture_output=True).returncode for _ in range(2)]
        server.shutdown()
    assert statuses == [0, 1] and answers == []


def test_one_variable_switches_the_aggregator(project, monkeypatch):
    monkeypatch.setenv("FEDROBUST_AGGREGATOR", "sos-b")
    assert 'aggregator="sos-b"' in " ".join(services_in(project, PLAIN)["submit"]["command"])


def test_in_the_secure_variant_each_service_sees_only_its_own_private_key(project):
    make_keys(project / PLAIN[0])
    for name, service in services_in(project, SECURE).items():
        assert "--insecure" not in service["command"]
        mounts = {mount["target"] for mount in service["volumes"]}
        assert mounts <= {"/app/reports", "/app/keys/public", f"/app/keys/{name}"}
    assert [key.stat().st_mode & 0o777 for key in project.glob("keys/*/key")] == [0o600] * 6
    assert not any(b"PRIVATE" in file.read_bytes() for file in project.glob("keys/public/*"))


def test_without_docker_every_address_is_on_loopback_and_no_port_is_shared(project):
    commands = [s.command for s in local_services([project / PLAIN[0]]).values()]
    words = [word for command in commands for word in command]
    assert not [word for word in words if "0.0.0.0" in word or "superlink:" in word]
    assert len({word for word in words if word.startswith("--port=")}) == 6


def test_a_broken_file_is_refused(tmp_path):
    (tmp_path / "compose.yml").write_text("services: {node: {image: x, comand: y}}")
    with pytest.raises(LaunchError, match="comand"):
        resolve([tmp_path / "compose.yml"])
