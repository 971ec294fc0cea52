"""The `celltide` command: finds each subcommand's module, and turns bad input into status 2."""

import gc
import sys
from importlib import import_module
from importlib.metadata import version
from keyword import iskeyword
from typing import Annotated, Any

import typer

from app.errors import InputError

# Each is a function of that name in the module of that name, with _ for - and after a keyword.
COMMANDS = (
    *("demo", "example", "import", "check", "build", "solve", "replay", "day-plan", "rules"),
    *("serve", "worker", "push", "backup", "restore"),
    *("bench", "reproduce"),
)
READ_FOLDERS = ("import", "check", "build", "solve", "replay", "day-plan", "rules", "push")
BAD_INPUT = 2


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"celltide {version('celltide')}")
        raise typer.Exit


def _root(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Save a mobile network's energy by putting cells to sleep when traffic ebbs."""


def command_line(names: tuple[str, ...] = COMMANDS) -> Any:
    """The group of the named commands, with every option also read from `CELLTIDE_<OPTION>`."""
    cli = typer.Typer(callback=_root, no_args_is_help=True, add_completion=False)
    for name in names:
        spelt = name.replace("-", "_") + "_" * iskeyword(name)
        cli.command(name)(getattr(import_module(f"app.cli.{spelt}"), spelt))
    group: Any = typer.main.get_command(cli)
    for command in group.commands.values():
        for option in command.params:
            if flag := next((flag for flag in option.opts if flag.startswith("--")), None):
                option.envvar = "CELLTIDE_" + flag[2:].replace("-", "_").upper()
    return group


def main() -> None:
    # Importing only the command that was asked for keeps start-up short.
    asked = tuple(name for name in sys.argv[1:2] if name in COMMANDS)
    if asked and asked[0] in READ_FOLDERS:
        import_module("app.ingest.sandbox.pool").start_ahead()  # on another core, as ours loads
    gc.disable()  # imports make no garbage worth collecting
    commands = command_line(asked or COMMANDS)
    gc.freeze()
    gc.enable()
    try:
        commands(prog_name="celltide")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
