"""Submit a run to a SuperLink, or admit and revoke its nodes, through the `flwr` command."""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

CONNECTION = "fedrobust"
_KNOWN_KEY = "Public key already in use"  # how the SuperLink refuses a key for the second time

app = typer.Typer(add_completion=False)

Address = Annotated[str, typer.Option(help="The SuperLink, as host:port.")]
Authority = Annotated[
    Path | None,
    typer.Option(envvar="FEDROBUST_ROOT_CERTIFICATES", help="The CA certificate; else no TLS."),
]


def _write_connection(home: Path, address: str, root_certificates: Path | None) -> None:
    """Make a SuperLink the default connection of `flwr`, for an FLWR_HOME of `home`."""
    security = "insecure = true"
    if root_certificates is not None:
        security = f"root-certificates = {json.dumps(str(root_certificates.resolve()))}"
    (home / "config.toml").write_text(
        f'[superlink]\ndefault = "{CONNECTION}"\n\n'
        f"[superlink.{CONNECTION}]\naddress = {json.dumps(address)}\n{security}\n"
    )


@contextmanager
def _connected(address: str, root_certificates: Path | None) -> Iterator[None]:
    """`flwr` takes its connections only from a file: give it one, and leave the user's alone."""
    with tempfile.TemporaryDirectory() as home:
        _write_connection(Path(home), address, root_certificates)
        os.environ["FLWR_HOME"] = home
        yield


def _ask_flwr(*arguments: str, tolerated: str | None = None) -> dict[str, Any]:
    """The answer of a `flwr` command. Exits on an error, unless it contains `tolerated`."""
    done = subprocess.run(["flwr", *arguments, "--format", "json"], capture_output=True, text=True)
    try:
        answer: dict[str, Any] = json.loads(done.stdout)
    except json.JSONDecodeError:
        answer = {"error-message": done.stdout + done.stderr}
    if not answer.get("success") and not (tolerated and tolerated in answer["error-message"]):
        raise SystemExit(f"`flwr {arguments[0]}` failed: {answer['error-message']}")
    return answer


@app.command()
def submit(
    flower_app: Path,
    superlink: Address,
    root_certificates: Authority = None,
    run_config: Annotated[list[str] | None, typer.Option(help="As for `flwr run`.")] = None,
    federation_config: Annotated[str | None, typer.Option(help="As for `flwr run`.")] = None,
) -> None:
    """Run an app and stream its log. Unlike `flwr run`, exit non-zero if the run fails."""
    options = [f"--run-config={pairs}" for pairs in run_config or []]
    if federation_config:
        options.append(f"--federation-config={federation_config}")
    with _connected(superlink, root_certificates):
        run_id = _ask_flwr("run", str(flower_app), *options)["run-id"]
        subprocess.run(["flwr", "log", run_id, "--stream"], check=True)
        while True:
            (run,) = _ask_flwr("list", "--run-id", run_id)["runs"]
            if run["status"].startswith("finished"):
                break
            time.sleep(2)
    if run["status"] != "finished:completed":
        raise SystemExit(f"Run {run_id} ended as {run['status']}: {run['status-details']}")
    print(f"Run {run_id} ended as {run['status']}.")


@app.command()
def register(folder: Path, superlink: Address, root_certificates: Authority = None) -> None:
    """Admit the nodes whose public keys (*.pub) are in a folder, under the files' names."""
    public_keys = sorted(folder.glob("*.pub"))
    if not public_keys:
        raise SystemExit(f"There are no *.pub files in {folder}. `make keys` writes them.")
    with _connected(superlink, root_certificates):
        for key in public_keys:
            named = (str(key), f"--name={key.stem}")
            answer = _ask_flwr("supernode", "register", *named, tolerated=_KNOWN_KEY)
            if answer.get("success"):
                print(f"Registered {key.stem} as node {answer['node-id']}.")
            else:
                print(f"The SuperLink knows {key.stem} already. A revoked key stays revoked.")


@app.command()
def revoke(node_id: int, superlink: Address, root_certificates: Authority = None) -> None:
    """Shut a node out for good."""
    with _connected(superlink, root_certificates):
        _ask_flwr("supernode", "unregister", str(node_id))
    print(f"Revoked node {node_id}.")


if __name__ == "__main__":
    app()
