"""The wheel and the git URL, each in a clean environment outside the checkout."""

import re
import shutil
import zipfile

import pytest

from fedrobust.reporting.history import read_history
from simulations.launch.processes import LOOPBACK, free_ports, is_listening, supervised

pytestmark = pytest.mark.installs


def test_the_wheel_holds_the_package_its_types_and_its_licence(wheel):
    names = zipfile.ZipFile(wheel).namelist()
    assert "fedrobust/py.typed" in names and any(name.endswith("/LICENSE") for name in names)
    assert {re.split("[-/]", name)[0] for name in names} == {"fedrobust"}


def test_the_wheel_passes_the_adapters_tests_on_the_oldest_dependencies(clean, checkout, wheel):
    project = checkout / "pyproject.toml"
    clean.install("--resolution=lowest-direct", "--only-binary=:all:", "--requirements", project)
    clean.install(wheel, "pytest", "hypothesis")
    oldest = re.search(r'"flwr>=([\d.]+)', project.read_text())[1]
    assert f"{oldest}.0" in clean.shell("python -c 'import flwr; print(flwr.__version__)'")

    # With no fedrobust/ beside them, the tests can only import what was installed.
    for name in ("tests", "docs", "simulations"):
        shutil.copytree(checkout / name, clean.folder / name)
    shutil.copy(project, clean.folder)
    shutil.copy(checkout / "README.md", clean.folder)
    assert " passed" in clean.shell("pytest -q tests/flower tests/releases")

    assert "pip install '.[sim]'" in clean.shell("fedrobust simulate", status=2)
    clean.install(f"fedrobust[sim] @ {wheel.as_uri()}")
    table = clean.shell("fedrobust simulate --rounds 10 --aggregator sos-a")
    assert float(re.search(r"│ SoS-A +│ ([\d.]+)%", table)[1]) > 50
    assert "<svg" in (clean.folder / "fedrobust-report.html").read_text(encoding="utf-8")


def test_the_git_url_runs_a_real_federation_on_the_newest_flower(clean, checkout):
    clean.install(f"fedrobust @ git+{checkout.as_uri()}")
    shutil.copytree(checkout / "simulations", clean.folder / "simulations")
    port, *node_ports = free_ports(4)
    link = f"--superlink={LOOPBACK}:{port}"
    config = 'task="mean" clients=3 rounds=1 attack="scaling"'
    with supervised() as supervisor:

        def start(name, *command):
            supervisor.start(name, ["env", f"PATH={clean.path}", *command], cwd=clean.folder)

        local = ("--insecure", f"--host={LOOPBACK}")
        start("superlink", "flower-superlink", *local, f"--port={port}")
        supervisor.wait_until("superlink", lambda: is_listening(port))
        for number, own in enumerate(node_ports):
            options = (link, f"--port={own}", f"--node-config=partition-id={number}")
            start(f"node-{number}", "flower-supernode", *local, *options)
        control = ("python", "-m", "simulations.launch.control")
        start("submit", *control, "submit", "simulations", link, f"--run-config={config}")
        supervisor.wait_for_success("submit", relies_on="superlink")
    weights = read_history(clean.folder / "fedrobust-report.jsonl").reports[1].weights
    assert sorted(weights.values()) == pytest.approx([0, 0.5, 0.5], abs=0.1)
