"""What the commands that read a network folder have in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from app.errors import InputError
from app.folders.folder import Folder

NetworkFolder = Annotated[Path, typer.Argument(help="The folder with the network's tables.")]
OptionsFile = Annotated[
    Path | None,
    typer.Option("--options", help="How to read the tables, in place of NETWORK/options.json."),
]


def say(text: str) -> None:
    """Tell the user something on stderr, as plain text."""
    typer.echo(text, err=True)


def print_notes(folder: Folder) -> None:
    """Say what was left out or assumed in the files read so far."""
    lines = [(Path(r.source).name, line) for r in folder.receipts for line in r.remarks()]
    for name, line in lines[:20]:
        say(f"Note: {name}: {line}")
    if len(lines) > 20:
        say(f"Note: {len(lines) - 20:,} more, which `celltide check` lists")


@contextmanager
def working(text: str) -> Iterator[Progress]:
    """A spinner with the time so far, if stderr is a terminal."""
    console = Console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        bar.add_task(text)
        yield bar


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a path that cannot be written as bad input."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot be written: {error.strerror or error}", source=str(path)
        ) from None
