"""`make flower`: run a Flower app on the Ray engine, and leave nothing running."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from simulations.launch.processes import (
    LOOPBACK,
    exit_on_failure,
    free_ports,
    is_listening,
    supervised,
)

ROOT = Path(__file__).parents[2]


def run_on_ray(flower_app: Path, clients: int, run_config: Sequence[str] = ()) -> None:
    """Run the app under a SuperLink of its own. Raises LaunchError unless the run completes."""
    (port,) = free_ports(1)
    superlink = ["flower-superlink", "--insecure", "--simulation"]
    superlink += ["--host", LOOPBACK, "--port", str(port)]
    submit = [sys.executable, "-m", "simulations.launch.control", "submit"]
    submit += [str(flower_app.resolve()), f"--superlink={LOOPBACK}:{port}"]
    submit += [f"--federation-config=num-supernodes={clients} client-resources-num-cpus=1"]
    submit += [f"--run-config={pairs}" for pairs in run_config if pairs]
    with supervised() as supervisor:
        # The ServerApp's relative paths start from the SuperLink's folder, which is this one.
        supervisor.start("superlink", superlink)
        supervisor.wait_until("superlink", lambda: is_listening(port))
        supervisor.start("submit", submit, cwd=ROOT, show_output=True)
        supervisor.wait_for_success("submit", relies_on="superlink")


def main(
    clients: Annotated[int, typer.Option(min=1, help="Number of simulated SuperNodes.")] = 20,
    run_config: Annotated[str, typer.Option(help="As for `flwr run`.")] = "",
) -> None:
    with exit_on_failure():
        run_on_ray(ROOT / "simulations", clients, [f"clients={clients}", run_config])


if __name__ == "__main__":
    typer.run(main)
