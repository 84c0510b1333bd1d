"""Turns whatever goes wrong in a command into a message and an exit status."""

import functools
import json
import os
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Any

import click

from capsc.ir.errors import CapscError, CapscWarning, UsageError

DEBUG_VARIABLE = "CAPSC_DEBUG"
_SIGNALLED = 128


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def wrapper(**flags: Any) -> None:
        if os.environ.get(DEBUG_VARIABLE):
            return command(**flags)
        # As an exception, a polite kill undoes a half-made save just as Ctrl-C does.
        previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(_SIGNALLED + number))
        try:
            with warnings.catch_warnings():
                _show_only_our_warnings()
                command(**flags)
        except BrokenPipeError:
            raise  # click ends quietly when the reader of stdout has gone
        except (Exception, KeyboardInterrupt) as error:
            raise SystemExit(_report(error, flags.get("as_json", False))) from None
        finally:
            signal.signal(signal.SIGTERM, previous)

    return wrapper


def _show_only_our_warnings() -> None:
    from capsc.compiler.cli import terminal

    once = functools.cache(terminal.warning)
    warnings.simplefilter("always", CapscWarning)
    warnings.showwarning = lambda message, category, *_: (
        once(str(message)) if issubclass(category, CapscWarning) else None
    )


def _report(error: BaseException, as_json: bool) -> int:
    """Print `error`, and return the exit status."""
    from capsc.compiler.cli import terminal

    if _interrupted(error):
        click.echo("Interrupted.", err=True)
        return _SIGNALLED + signal.SIGINT
    explained = _explain(error)
    terminal.error(explained)
    if as_json:
        click.echo(json.dumps({"error": explained.cause, "next_step": explained.next_step}))
    return 2 if isinstance(error, UsageError) else 1


def _interrupted(error: BaseException | None) -> bool:
    """Ctrl-C during the import of an extension module arrives wrapped in another error."""
    return error is not None and (
        isinstance(error, KeyboardInterrupt) or _interrupted(error.__cause__ or error.__context__)
    )


def _explain(error: BaseException) -> CapscError:
    if isinstance(error, CapscError):
        return error
    if isinstance(error, MemoryError):
        return CapscError("This computer ran out of memory.", "Try a smaller model or less data.")
    if isinstance(error, OSError) and error.strerror:
        subject = f"{error.filename}: " if error.filename else ""
        return CapscError(f"{subject}{error.strerror}.", "Check paths, permissions and free space.")
    return CapscError(
        f"This is a fault in capsc: {type(error).__name__}: {error}",
        f"Please report it, with what the same command prints when {DEBUG_VARIABLE}=1 is set.",
    )
