import shutil
import socket
from pathlib import Path

import psutil
import pytest

from simulations.launch.processes import LOOPBACK

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def dead_proxy():
    """A proxy's address, at a port that this process holds and does not listen on."""
    with socket.socket() as held:
        held.bind((LOOPBACK, 0))
        yield f"http://{LOOPBACK}:{held.getsockname()[1]}"


@pytest.fixture(scope="module")
def project(tmp_path_factory, dead_proxy):
    """A copy of the demo run by a user who has a proxy set."""
    folder = tmp_path_factory.mktemp("project").resolve()
    for file in ROOT.glob("docker-compose*.yml"):
        shutil.copy(file, folder)
    shutil.copytree(ROOT / "simulations", folder / "simulations")
    with pytest.MonkeyPatch.context() as patch:
        for name in ("FEDROBUST_AGGREGATOR", "FEDROBUST_AUDIT", "FEDROBUST_USER"):
            patch.delenv(name, raising=False)
        patch.setenv("FEDROBUST_ROUNDS", "1")  # Each message costs a new Python process.
        for name in ("http_proxy", "https_proxy", "no_proxy"):
            for spelling in (name, name.upper()):
                patch.setenv(spelling, "" if name == "no_proxy" else dead_proxy)
        yield folder


@pytest.fixture
def left_running(project):
    """Finds processes by their folder, which is independent of how the launchers find them."""

    def find():
        processes = psutil.process_iter(["cwd", "cmdline"])
        return [p.info["cmdline"] for p in processes if p.info["cwd"] == str(project)]

    return find
