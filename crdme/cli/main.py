"""The entry point of the command line: errors and warnings as plain lines, and the exit codes."""

import atexit
import gc
import io
import signal
import sys
import warnings
from typing import NoReturn

from crdme.cli.commands import app
from crdme.errors import ModelError
from crdme.report import printable
from crdme.runs.interrupts import TERMINATION_SIGNALS

# Allocations between passes of the garbage collector. With the default, 700, it walks over the
# libraries' objects again and again as they are imported, and a short run is mostly imports.
_COLLECTOR_THRESHOLD = 1_000_000


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with 0, with 2 for bad input, or with 130 after an interrupt.

    With no `arguments` it reads the process's own, and sets the process up for one command. The
    typer application `app` does not return, but exits with the command's code, and the commands
    turn an interrupt into 130 themselves.
    """
    if arguments is None:
        _set_up_process()
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a legacy code page has no ε
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="crdme")
        except ModelError as error:
            _fail(error)
        except MemoryError:
            _fail("out of memory. Use a larger h, or fewer runs, molecules or frames")


def _set_up_process() -> None:
    """Spare a short command the garbage collector, and treat SIGTERM and SIGHUP like Ctrl-C."""
    gc.set_threshold(_COLLECTOR_THRESHOLD)
    atexit.register(gc.freeze)  # so that the last collection, at exit, has nothing to walk over
    for number in TERMINATION_SIGNALS:
        if signal.getsignal(number) is not signal.SIG_IGN:  # nohup asks to ignore SIGHUP
            signal.signal(number, signal.default_int_handler)


def _show_warning(message: Warning | str, *source: object, **more: object) -> None:
    """Print a warning as one line, without the place in the code that gave it."""
    print(printable(f"crdme: warning: {message}"), file=sys.stderr)


def _fail(message: object) -> NoReturn:
    """Print an error as one line, and exit with the code for bad input."""
    print(printable(f"crdme: error: {message}"), file=sys.stderr)
    sys.exit(2)
