"""`make federation`: the services of docker-compose.yml as local processes."""

import subprocess
from collections.abc import Mapping
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Annotated

import typer

from simulations.launch.compose import Service, local_services
from simulations.launch.offline import offline_environment
from simulations.launch.processes import Supervisor, exit_on_failure, supervised

SUPERLINK, SUBMIT = "superlink", "submit"


def start_services(
    supervisor: Supervisor, services: Mapping[str, Service], project: Path, *, show_run: bool
) -> None:
    """Start each service in the folder `project`, once what it depends on is ready."""
    order = TopologicalSorter({name: service.depends_on for name, service in services.items()})
    for name in order.static_order():
        service = services[name]
        for other, condition in service.depends_on.items():
            if condition == "service_healthy":
                _wait_until_healthy(supervisor, other, services[other], project)
            elif condition == "service_completed_successfully":
                supervisor.wait_for_success(other, relies_on=SUPERLINK)
        print(f"Starting {name}", flush=True)
        supervisor.start(
            name,
            service.command,
            cwd=project,
            environment=service.environment,
            show_output=show_run and name == SUBMIT,
        )


def _wait_until_healthy(supervisor: Supervisor, name: str, service: Service, project: Path) -> None:
    environment = offline_environment(supervisor.folder / name)

    def healthy() -> bool:
        check = subprocess.run(
            service.health_check, cwd=project, env=environment, capture_output=True
        )
        return check.returncode == 0

    supervisor.wait_until(name, healthy)


def main(
    files: Annotated[list[Path], typer.Argument(help="Compose files, merged in order.")],
) -> None:
    with exit_on_failure(), supervised() as supervisor:
        project = files[0].resolve().parent
        start_services(supervisor, local_services(files), project, show_run=True)
        supervisor.wait_for_success(SUBMIT, relies_on=SUPERLINK)


if __name__ == "__main__":
    typer.run(main)
