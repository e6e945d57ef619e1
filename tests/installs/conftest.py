import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
UV = Path(sys.executable).with_name("uv")


def run(*command, cwd, status=0, **options):
    """What a command prints, once it has ended with the expected status."""
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


class Environment:
    """A new virtual environment, and an empty folder in which to use it."""

    def __init__(self, root):
        self.folder, self.bin = root / "work", root / "venv" / "bin"
        self.path = os.pathsep.join([str(self.bin), os.environ["PATH"]])
        self.folder.mkdir()
        run(UV, "venv", f"--python={sys.executable}", self.bin.parent, cwd=root)

    def install(self, *arguments):
        run(UV, "pip", "install", f"--python={self.bin / 'python'}", *arguments, cwd=self.folder)

    def shell(self, line, status=0):
        variables = os.environ | {"PATH": self.path, "COLUMNS": "200"}
        for name in ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE"):  # uv installs no bytecode
            variables.pop(name, None)
        return run("sh", "-ec", line, cwd=self.folder, status=status, env=variables)


@pytest.fixture
def clean(tmp_path):
    yield Environment(tmp_path)
    shutil.rmtree(tmp_path / "venv")


@pytest.fixture(scope="package")
def checkout(tmp_path_factory):
    """The working tree, committed to a repository of its own."""
    folder = tmp_path_factory.mktemp("checkout")
    listed = run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.splitlines():
        if (ROOT / name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=Test"]):
        run(*git, *step, cwd=folder)
    return folder


@pytest.fixture(scope="package")
def wheel(checkout, tmp_path_factory):
    """Built from the source distribution, so that this is tested too."""
    folder = tmp_path_factory.mktemp("dist")
    run(UV, "build", f"--python={sys.executable}", f"--out-dir={folder}", cwd=checkout)
    (path,) = folder.glob("*.whl")
    return path
