"""The entry point: run one command, and turn errors, warnings and signals into single lines."""

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dslsdp.cli.parser import UsageError, build_parser
from dslsdp.cli.stopping import after_a_stop
from dslsdp.cli.wording import with_flags
from dslsdp.errors import DslsdpError, OpenItFirstError, printable


class _Terminated(KeyboardInterrupt):
    """SIGTERM, unwinding the same way as Ctrl-C."""


def main(argv: Sequence[str] | None = None) -> int:
    argv, arguments = list(sys.argv[1:] if argv is None else argv), None
    try:
        arguments = build_parser().parse_args(argv)
        with _console(getattr(arguments, "verbose", False), argv):
            from dslsdp.cli import commands  # only now, so that --help need not wait for it

            getattr(commands, arguments.command)(arguments)
    except DslsdpError as error:
        _say("error", error, argv)
        return 2 if isinstance(error, UsageError) else 1
    except MemoryError:
        _say("error", "Out of memory. Use smaller chunks or blocks, or a machine with more.", argv)
        return 1
    except KeyboardInterrupt as stop:
        print(*map(printable, after_a_stop(argv, arguments)), sep="\n", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    except BrokenPipeError:  # the reader, `head` say, has what it wanted
        sys.stdout = None
    return 0


def _say(kind: str, message: object, argv: list[str]) -> None:
    """Any word of the command that it quotes is shown without its credentials."""
    from dslsdp.location import redact

    text = str(message)
    for word in argv:
        text = text.replace(word, redact(word))
    first, *code = text.splitlines() if isinstance(message, OpenItFirstError) else [text]
    lines = [f"dslsdp: {kind}: {with_flags(first)}", *(f"    {line}" for line in code)]
    print(*map(printable, lines), sep="\n", file=sys.stderr)


def _terminate(*_: Any) -> None:
    raise _Terminated


@contextmanager
def _console(verbose: bool, argv: list[str]) -> Iterator[None]:
    log, handler = logging.getLogger("dslsdp"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    on_main_thread = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, _terminate) if on_main_thread else None
    level = log.level
    if verbose:
        log.addHandler(handler)
        log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message, argv)
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
