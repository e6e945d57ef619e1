import shutil
from pathlib import Path

import psutil
import pytest

from simulations.launch.processes import free_ports

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A copy of the demo with a port of its own, so that the checkout stays clean."""
    folder = tmp_path_factory.mktemp("project").resolve()
    for file in ROOT.glob("docker-compose*.yml"):
        shutil.copy(file, folder)
    shutil.copytree(ROOT / "simulations", folder / "simulations")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FEDROBUST_PORT", str(*free_ports(1)))
        patch.delenv("FEDROBUST_AGGREGATOR", raising=False)
        patch.setenv("FEDROBUST_ROUNDS", "3")
        yield folder


@pytest.fixture
def left_running(project):
    """Finds processes by their folder, which is independent of how the launchers find them."""

    def find():
        processes = psutil.process_iter(["cwd", "cmdline"])
        return [p.info["cmdline"] for p in processes if p.info["cwd"] == str(project)]

    return find
