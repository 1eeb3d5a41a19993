"""The `quiesce` command.

Each subcommand is the function `command` in the file that bears its name. Those files import
Qiskit and NumPy inside their functions only, so that `--help` stays quick.
"""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

from quiesce import __version__
from quiesce.cli.destinations import OutputError
from quiesce.cli.output import flush_results, print_message
from quiesce.errors import ExecutionError, QuiesceError, QuiesceWarning, panics_as_errors

__all__ = ["main"]

SUBCOMMANDS = (
    "run",
    "jobs",
    "fetch",
    "cancel",
    "clear",
    "show",
    "rehearse",
    "layouts",
    "bench",
    "plan",
)
FAILED, BAD_INPUT = 1, 2
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
# Click's, which newer releases of Typer hold a copy of.
_USAGE_ERROR: Any = typer.BadParameter.__base__


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command on `arguments`, or on the process's own, and return its exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
        # Imports make a million objects that last, and the collector would walk them again and
        # again, and once more at exit.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    with warnings.catch_warnings():
        warnings.simplefilter("default", QuiesceWarning)
        warnings.showwarning = lambda message, *_, **__: print_message("Warning", message)
        try:
            with panics_as_errors():
                status = _app()(list(arguments) or ["--help"], "quiesce", standalone_mode=False)
            flush_results()
            return status or 0
        except _USAGE_ERROR as error:
            message = error.format_message()
            full_stop = "" if message.endswith((".", "?", ")")) else "."
            print_message("Error", f"{message}{full_stop} See --help.")
            return BAD_INPUT
        except QuiesceError as error:
            print_message("Error", error)
            return FAILED if isinstance(error, ExecutionError | OutputError) else BAD_INPUT
        except OSError as error:
            print_message("Error", error)
            return FAILED


def _app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_overview)
    for name in SUBCOMMANDS:
        app.command(name)(import_module(f"{__name__}.{name}").command)
    return app


def _print_version(asked: bool) -> None:
    if asked:
        print(f"quiesce {__version__}")
        raise typer.Exit


def _overview(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Accurate expectation values, with honest error bars, from noisy quantum computers."""
