"""Follow `docs/tutorial.md`: write its files, make its edits, and run the app in this process."""

import pkgutil
import re
import shlex
import sys
import tomllib
from pathlib import Path

import pytest
from flwr.app import Context, RecordDict
from typer.testing import CliRunner

from fedrobust.cli import main
from fedrobust.lab.grid import InProcessGrid
from tests.manual import assert_shown, block, blocks

torch = pytest.importorskip("torch")
pytest.importorskip("mlxtend")

PAGE, PACKAGE = "tutorial.md", "pytorchexample"
NODES = [int(f"{start}12345678901") for start in (18203967, 20000000, 30000000, 71405235, 80000000)]


@pytest.fixture
def run(tmp_path, monkeypatch, logged, capsys):
    """Writes the page's files, and gives a function that runs them and returns their output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    # Each run imports the app anew, and would parse the digits again for two seconds.
    digits = pkgutil.resolve_name("mlxtend.data:mnist_data")()
    monkeypatch.setattr("mlxtend.data.mnist_data", lambda: digits)
    Path(PACKAGE).mkdir()
    for text in blocks(PAGE, "toml") + blocks(PAGE):
        Path(text.splitlines()[0].removeprefix("# ")).write_text(text, "utf-8")

    def run():
        logged.clear()
        app = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["tool"]["flwr"]["app"]
        config = app["config"] | {"history": str(tmp_path / "run.jsonl")}
        try:
            server, client = map(pkgutil.resolve_name, app["components"].values())
            torch.manual_seed(0)
            server(InProcessGrid(client, NODES, config), Context(1, 1, {}, RecordDict(), config))
        finally:
            for name in [name for name in sys.modules if name.split(".")[0] == PACKAGE]:
                del sys.modules[name]
        return [*logged, *capsys.readouterr().out.splitlines()]

    return run


def edit(diff):
    """Apply a diff to the one file that it fits."""
    lines = diff.splitlines(keepends=True)
    old, new = ("".join(line[1:] for line in lines if line[0] != sign) for sign in "+-")
    (path,) = (path for path in Path(PACKAGE).glob("*.py") if old in path.read_text("utf-8"))
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")


def accuracy(output):
    return int(re.fullmatch(r"Accuracy: (\d+)%", output[-1])[1])


def check():
    return CliRunner().invoke(main, shlex.split(block(PAGE, "--check", "sh"))[1:])


def test_the_tutorial_names_the_broken_site(run):
    breaking, importing, defending, mending = blocks(PAGE, "diff")
    assert accuracy(run()) > 80

    edit(breaking)
    assert accuracy(run()) < 50

    edit(importing)
    edit(defending)
    output = run()
    assert_shown(PAGE, "Call site", output, same_figures=False)
    assert [line for line in output if line.startswith("Call")] == ["Call site 3: huge-step"]
    assert accuracy(output) > 80
    listed = check()
    assert_shown(PAGE, "verdict", listed.output, same_figures=False)
    assert listed.exit_code == 1 and "\n71405235  suspect" in listed.output

    edit(mending)
    output = run()
    assert_shown(PAGE, "round 5", output, same_figures=False)
    assert accuracy(output) > 80 and len(output) == 6 and check().exit_code == 0
