"""Putting off Ctrl-C and its kin until a moment at which no work is lost by stopping."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

TERMINATION_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)
]
"""What a batch system sends at its time limit, and a terminal when it is closed."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a study. `result` is the Dataset of the runs that had finished, or None."""

    result: "xr.Dataset | None" = None


class _FlagSetter:
    """A signal handler that does nothing but set a flag."""

    def __init__(self) -> None:
        self.flag = threading.Event()

    def __call__(self, *signal_and_frame: object) -> None:
        self.flag.set()


@contextmanager
def deferred_interrupts() -> Iterator[threading.Event]:
    """Turn the signals that would raise KeyboardInterrupt into a flag, which this yields.

    Those are Ctrl-C, and any of TERMINATION_SIGNALS that has been given the same handler, as the
    command line does. The block decides when to stop, so an interrupt never lands within a save. A
    block within another shares its flag. Nothing is raised when the block ends, even if the flag is
    set. Handlers that the user has installed are left alone, and a thread other than the main one,
    which gets no signals, gets a flag that is never set.
    """
    if threading.current_thread() is not threading.main_thread():
        yield threading.Event()
        return
    handlers = {n: signal.getsignal(n) for n in (signal.SIGINT, *TERMINATION_SIGNALS)}
    outer = [handler for handler in handlers.values() if isinstance(handler, _FlagSetter)]
    setter = outer[0] if outer else _FlagSetter()
    raising = [n for n, handler in handlers.items() if handler is signal.default_int_handler]
    for number in raising:
        signal.signal(number, setter)
    try:
        yield setter.flag
    finally:
        for number in raising:
            signal.signal(number, signal.default_int_handler)
