"""The Dockerfile's steps, with a clean environment in place of the base image."""

import re
import shutil

import pytest

from simulations.launch.compose import resolve

pytestmark = pytest.mark.installs


def test_its_steps_give_what_the_services_need(clean, checkout):
    dockerfile = (checkout / "Dockerfile").read_text()
    steps = re.findall(r"^([A-Z]+) (.*)", dockerfile, re.MULTILINE)
    in_context = re.findall(r"^!(.*)", (checkout / ".dockerignore").read_text(), re.MULTILINE)
    assert {step for step, _ in steps} == {"FROM", "WORKDIR", "COPY", "RUN", "ENV", "USER"}
    assert steps[-1] == ("USER", "1000:1000")

    # pip would spend over a minute on the very same dependencies.
    pins = re.findall(r'"(\S+==\S+)"', dockerfile)
    clean.install("pip", *pins, "--extra=sim", "--requirements", checkout / "pyproject.toml")
    for step, arguments in steps:
        if step == "RUN":
            clean.shell(arguments)
        elif step == "COPY":
            *sources, target = arguments.split()
            for source in sources:
                assert source in in_context
                copy = shutil.copytree if (checkout / source).is_dir() else shutil.copy
                copy(checkout / source, clean.folder / target)
            clean.shell("chmod -R go-rwx ./*")  # as from a checkout made under umask 077
    assert clean.shell("find . -mindepth 1 ! -perm -o=r -o -mindepth 1 -type d ! -perm -o=x") == ""

    services = resolve([checkout / "docker-compose.yml", checkout / "docker-compose.secure.yml"])
    assert all((clean.bin / service["command"][0]).exists() for service in services.values())
    assert "--superlink" in clean.shell("python -m simulations.launch.control submit --help")
    clean.shell("python -c 'import simulations.client_app, simulations.server_app'")
    assert "SoS-B" in clean.shell("fedrobust simulate --rounds 1 --aggregator sos-b")
