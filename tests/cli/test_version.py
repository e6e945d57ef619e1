import tomllib
from pathlib import Path

from typer.testing import CliRunner

from fedrobust.cli import main


def test_the_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    result = CliRunner().invoke(main, ["--version"])
    assert (result.exit_code, result.output) == (0, f"fedrobust {project['version']}\n")
