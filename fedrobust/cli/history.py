"""The commands that read a history file."""

from pathlib import Path
from typing import Annotated

import typer

from fedrobust.cli.mistakes import explained, prepare_page
from fedrobust.reporting.pages.history_page import history_page


def report(
    file: Annotated[Path, typer.Argument(help="What a strategy wrote to its report_path.")],
    output: Annotated[
        Path | None, typer.Option(help="The HTML page. By default FILE, ending in .html.")
    ] = None,
) -> None:
    """Draw the last run in a JSON Lines history as one HTML page."""
    with explained(ValueError):
        page = history_page(file)
        output = output or file.with_suffix(".html")
        prepare_page(output, file)
        output.write_text(page, encoding="utf-8")
    typer.echo(f"Report: {output.absolute()}")
