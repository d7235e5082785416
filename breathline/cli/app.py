"""The `breathline` command."""

import io
import logging
import os
import pkgutil
import sys
from importlib import import_module
from typing import Annotated

import typer

from breathline.cli import collector, commands
from bus.plumbing.errors import BreathlineError
from bus.version import __version__

# Each module of `commands` is one, with a function `command`. The help lists them in this order.
_ORDER = (
    "demo", "init", "scan", "doctor", "run", "gateway", "record", "mark", "pack", "replay",
    "verify", "copy", "report", "summary", "export", "reprocess", "analyze", "info", "evaluate",
    "coherence", "decode",
)  # fmt: skip
COMMANDS = sorted((m.name for m in pkgutil.iter_modules(commands.__path__)), key=_ORDER.index)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"breathline {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
    verbose: Annotated[bool, typer.Option("--verbose", help="Log details and tracebacks.")] = False,
) -> None:
    """Breathing and vital signs of a group in the field. A research tool, not a medical device.

    Try `breathline demo` first.
    """
    logging.basicConfig(format="%(message)s")
    logging.getLogger("breathline").setLevel(logging.DEBUG if verbose else logging.INFO)


def build_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for name in COMMANDS:
        app.command(name)(import_module(f"breathline.cli.commands.{name}").command)
    return app


def main() -> None:
    # The matrices here are tiny: more BLAS threads only burn the other cores.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own holds 10 MB more
    collector.collect_less()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that it cannot show is no failure
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(prog_name="breathline")
    except BreathlineError as error:
        _fail(str(error), error.exit_code)
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        _fail(f"{error.strerror or error}{place}. Check the path, its rights and the disk.", 1)
    except Exception as error:
        _fail(
            f"Breathline failed unexpectedly ({type(error).__name__}: {error}). Please report it, "
            "with the details that `breathline --verbose` before the command shows.",
            1,
        )


def _fail(message: str, exit_code: int) -> None:
    logging.getLogger("breathline").debug("The failure in full", exc_info=True)
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(exit_code)
