"""Read the services of compose files, and move them from containers to loopback."""

import json
import re
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simulations.launch.processes import LOOPBACK, LaunchError, free_ports

COMPOSE = Path(sys.executable).with_name("docker-compose")


@dataclass(frozen=True)
class Service:
    """What it takes to run one compose service as a local process."""

    command: list[str]
    environment: dict[str, str]
    health_check: list[str]
    depends_on: dict[str, str]
    """The services to wait for, each with its Compose condition."""
    port: int


def resolve(files: Sequence[Path]) -> dict[str, dict[str, Any]]:
    """The services as Compose itself sees them: validated, merged and interpolated."""
    options = [f"--file={file}" for file in files]
    done = subprocess.run(
        [COMPOSE, *options, "config", "--format", "json"], capture_output=True, text=True
    )
    if done.returncode != 0:
        raise LaunchError(f"Compose rejects the configuration: {done.stderr.strip()}")
    services: dict[str, dict[str, Any]] = json.loads(done.stdout)["services"]
    return services


def local_services(files: Sequence[Path]) -> dict[str, Service]:
    """The services with every host on loopback.

    Each service gets a free port. Paths need no change: the compose files mount each folder
    where it lies in the checkout.
    """
    services = resolve(files)
    ports = dict(zip(services, free_ports(len(services)), strict=True))
    service_address = re.compile(rf"\b({'|'.join(map(re.escape, services))}):\d+")

    def on_loopback(word: str, own_port: int) -> str:
        word = word.replace("0.0.0.0", LOOPBACK)
        word = re.sub(rf"(--port=|{re.escape(LOOPBACK)}:)\d+", rf"\g<1>{own_port}", word)
        return service_address.sub(lambda match: f"{LOOPBACK}:{ports[match[1]]}", word)

    return {
        name: Service(
            command=[on_loopback(word, ports[name]) for word in service["command"]],
            environment=service["environment"],
            health_check=[on_loopback(word, ports[name]) for word in _health_check(service)],
            depends_on={
                other: need["condition"] for other, need in service.get("depends_on", {}).items()
            },
            port=ports[name],
        )
        for name, service in services.items()
    }


def _health_check(service: dict[str, Any]) -> list[str]:
    test: list[str] = service.get("healthcheck", {}).get("test", [])
    return test[1:]  # after the word CMD
