"""The program's entry: exit statuses, and messages in place of tracebacks."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ift_torch.advice import say, worded_by
from ift_torch.cli.advice import on_command_line
from ift_torch.cli.arguments import parse
from ift_torch.errors import IftWarning, InputError, is_out_of_memory

BAD_INPUT = 2
INTERRUPTED = 130
OUT_OF_MEMORY = (
    "Memory ran out. Name the items with --items, so that only they are read; screen one file or "
    "country at a time; or lower --jobs and --memory-budget."
)


def program() -> int:
    """Run `main` as a process of its own, whose garbage collector is therefore ours to set."""
    # The libraries' objects live to the end, and collecting them would only cost a second.
    gc.set_threshold(100_000, 20, 100)
    try:
        return main()
    finally:
        gc.freeze()


@worded_by(on_command_line)
def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from ift_torch.cli import commands

        with warnings.catch_warnings():
            warnings.simplefilter("always", IftWarning)
            warnings.showwarning = _show_warning
            status: int = getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
        return status
    except InputError as error:
        print(f"ift-torch: error: {say(error.message)}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("\nift-torch: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # The reader, such as head, has all it wants. Python would complain again when it flushes
        # at exit, so the rest goes nowhere.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        print(f"ift-torch: error: {OUT_OF_MEMORY}", file=sys.stderr)
        return BAD_INPUT


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    text = say(message.message) if isinstance(message, IftWarning) else message
    print(f"warning: {text}", file=sys.stderr)
