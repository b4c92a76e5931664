"""The `jaxlik` command: gathers the plugins' commands and turns errors into exit codes."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import entry_points
from typing import Annotated, Any

import typer

from jaxlik.cli.compilation_cache import enable_compilation_cache
from jaxlik.cli.interrupt import INTERRUPTED, end_soon_after_interrupt
from jaxlik.display import printable
from jaxlik.errors import InputError, JaxlikWarning
from jaxlik.notes import NoteWarning
from jaxlik.numerics.machine import share_device_memory
from jaxlik.toolkit.commands.output import Commands, shown_paragraphs
from jaxlik.version import __version__

_BAD_INPUT = 2


def main() -> None:
    """The console script."""
    share_device_memory()
    end_soon_after_interrupt()
    enable_compilation_cache()
    # Tracing makes many small objects, and frequent collections would walk all of JAX each time.
    gc.freeze()
    gc.set_threshold(100_000)
    for stream in (sys.stdout, sys.stderr):
        # A label that the terminal's code page lacks must not cost the user the result.
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        code = run(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 1
    gc.freeze()
    sys.exit(code)


def run(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit code."""
    shown_paragraphs.clear()
    said: set[str] = set()
    held: list[str] = []

    def say(message: str) -> None:
        if message not in said:
            said.add(message)
            _print_line("warning", message)

    def as_it_arises(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        # Where both streams reach one screen, a note that the result will show is said there.
        is_held = issubclass(category, NoteWarning) and _streams_are_joined()
        (held.append if is_held else say)(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("default", JaxlikWarning)
        warnings.showwarning = as_it_arises
        code = _invoke(arguments)
    for message in held if code != _BAD_INPUT else ():
        if message not in shown_paragraphs:
            say(message)
    return code


def _invoke(arguments: Sequence[str]) -> int:
    try:
        command = typer.main.get_command(_build_app())
        return command.main(list(arguments) or ["--help"], "jaxlik", standalone_mode=False) or 0
    except InputError as error:
        _print_line("error", str(error))
        return _BAD_INPUT
    except (KeyboardInterrupt, typer.Abort):
        return INTERRUPTED
    except Exception as error:
        # Typer does not export the base class of its usage errors.
        if not hasattr(error, "format_message"):
            raise
        _print_line("error", error.format_message())
        return _BAD_INPUT


def _streams_are_joined() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


def _build_app() -> typer.Typer:
    def group(description: str, example: str) -> typer.Typer:
        return typer.Typer(
            help=description,
            epilog=f"Example: {example}",
            add_completion=False,
            rich_markup_mode=None,
            pretty_exceptions_enable=False,
        )

    commands = Commands(
        main=group(
            "Accurate small-sample likelihood inference.",
            "jaxlik control-rate example:hoes --null 1",
        ),
        simulate=group(
            "Run a batched coverage study.",
            "jaxlik simulate control-rate --scenario 1 --studies 10 --tau 1.2",
        ),
    )
    commands.main.callback()(_global_options)
    for plugin in entry_points(group="jaxlik.plugins"):
        try:
            plugin.load()(commands)
        except Exception as error:
            _print_line("warning", f"the plugin {plugin.name!r} did not load: {error!r}")
    commands.main.add_typer(commands.simulate, name="simulate")
    return commands.main


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


def _global_options(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Accurate small-sample likelihood inference."""


def _print_line(kind: str, message: str) -> None:
    print(f"{kind}: {printable(' '.join(message.split()))}", file=sys.stderr)
