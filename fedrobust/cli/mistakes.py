"""Answer a user's mistake on the command line early, and with its cause."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from fedrobust.reporting.files import private
from fedrobust.reporting.history import is_history
from fedrobust.reporting.text import plain


class Mistake(ValueError):
    """The command cannot do what was asked. The message says why."""


def prepare_page(output: Path, history: Path) -> None:
    """Find out before the work, not after it, that the page cannot be written."""
    if output.resolve() == history.resolve():
        raise Mistake(f"the page would overwrite the history {history}; change --output")
    if is_history(output):
        raise Mistake(f"the page would overwrite the history {output}; change --output")
    output.parent.mkdir(parents=True, exist_ok=True)
    open(output, "a", opener=private).close()  # A page shows each site's metrics.


@contextmanager
def explained(mistake: type[Exception]) -> Iterator[None]:
    """End with the cause of a user's mistake, not with a traceback."""
    try:
        yield
    except (mistake, Mistake, OSError) as error:
        typer.echo(f"Error: {plain(error)}", err=True)
        raise typer.Exit(2) from None
