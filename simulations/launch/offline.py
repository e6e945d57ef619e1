"""The environment in which Flower and Ray make no outside calls."""

import os
import sys
from pathlib import Path

SWITCHES_FILE = Path(__file__).parents[1] / "offline.env"


def offline_switches() -> dict[str, str]:
    """The variables in `offline.env`."""
    lines = SWITCHES_FILE.read_text().splitlines()
    return dict(line.split("=", 1) for line in lines if line and not line.startswith("#"))


def offline_environment(home: Path) -> dict[str, str]:
    """An environment for Flower processes that keep all their state in `home`."""
    home.mkdir(parents=True, exist_ok=True)
    # Without this file, Ray asks the cloud metadata addresses where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    # The processes talk only to each other, on a loopback that no proxy can reach.
    inherited = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment = inherited | offline_switches()
    # Flower starts a new Python for every message, which is several times slower without bytecode.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return environment | {
        "HOME": str(home),
        "FLWR_HOME": str(home / "flwr"),
        # Flower finds its own executables on PATH.
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "no_proxy": "127.0.0.1",
        "PYTHONUNBUFFERED": "1",
    }
