"""The `tensorparse` command: its subcommands, and how each kind of failure ends."""

import atexit
import contextlib
import ctypes
import gc
import importlib
import io
import os
import platform
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from tensorparse import __version__
from tensorparse.cli.messages import NamedOutput, note
from tensorparse.errors import TensorParseError, TensorParseWarning

COMMANDS = (
    "demo",
    "parse",
    "grammar",
    "evaluate",
    "align",
    "estimate",
    "train",
    "translate",
    "score",
)

# What a shell reports for a process that SIGINT or SIGPIPE has ended.
_INTERRUPTED, _PIPE_CLOSED = 130, 141
# glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD, in bytes.
_MALLOC_OPTIONS = {-1: 2**28, -2: 2**26, -3: 2**25}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of the process, and return its exit status."""
    if arguments is None:
        _collect_less_garbage()
        if sys.argv[1:2] in (["align"], ["translate"]):
            _keep_freed_memory()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(NamedOutput(sys.stdout)):
            warnings.simplefilter("default", TensorParseWarning)
            warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
            status = _run(sys.argv[1:] if arguments is None else list(arguments))
            sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return _PIPE_CLOSED
    except (TensorParseError, OSError, MemoryError) as error:
        return _fail(_describe(error))
    except RuntimeError as error:
        from tensorparse.tensors.memory import is_out_of_memory

        if not is_out_of_memory(error):
            raise
        return _fail("out of memory")


def _collect_less_garbage() -> None:
    """Keep the collector from walking all of torch's objects, many times on import and at exit.

    The youngest objects are still collected often, since a cycle among them may hold large tensors.
    """
    gc.set_threshold(10_000, 50, 100)
    atexit.register(gc.freeze)


def _keep_freed_memory() -> None:
    """Let each batch use the last one's memory. glibc would give it back, and fault it in again.

    Steps of different kinds, as in `train`, would gain little time and peak a third higher.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, size in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, size)


def _fail(cause: str) -> int:
    note(f"error: {cause}")
    try:
        sys.stdout.flush()
    except OSError:
        _discard_output()
    return 1


def _run(arguments: list[str]) -> int:
    application = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    application.callback()(_tensorparse)
    for name in COMMANDS:
        command = importlib.import_module(f"tensorparse.cli.{name}").command
        # Left to itself, the list of commands would cut each summary off at the line's end.
        first_paragraph, _, _ = (command.__doc__ or "").partition("\n\n")
        summary = " ".join(first_paragraph.split())
        application.command(name, short_help=summary)(command)
    try:
        typer.main.get_command(application).main(arguments, prog_name="tensorparse")
    except SystemExit as ending:
        # Typer turns a closed pipe into a plain failure.
        if isinstance(ending.__context__, BrokenPipeError):
            raise ending.__context__ from None
        if isinstance(ending.code, int | None):
            return ending.code or 0
        raise
    return 0


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tensorparse {__version__}")
        raise typer.Exit


def _tensorparse(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Parse, align, estimate, translate and score with one vectorized chart parser."""


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError) and not isinstance(error, TensorParseError):
        return f"out of memory: {error}" if str(error) else "out of memory"
    return str(error)


def _discard_output() -> None:
    """Keep the interpreter's last flush from failing on the same stream again."""
    with contextlib.suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.__stdout__.fileno())  # type: ignore[union-attr]
