"""Turning Ctrl-C into a request to stop, which a watched solve reads on each call to the host.

Python runs a signal's handler only in the main thread, which may be waiting for the solve. But it
also writes each signal's number to a socket at once, and any thread can read that.
"""

import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType


class _CtrlC:
    """A signal belongs to the whole process, so there is one of these."""

    def __init__(self) -> None:
        self._signals: socket.socket | None = None
        self._has_begun = self._was_handled = False

    def asks_to_stop(self) -> bool:
        if (signals := self._signals) is None:
            return False
        self._has_begun = True
        with suppress(OSError):  # There is nothing to read.
            return self._was_handled or signal.SIGINT in signals.recv(1024, socket.MSG_PEEK)
        return False

    @contextmanager
    def caught(self) -> Iterator[None]:
        """A program that has a handler of its own keeps that."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        with _signal_numbers() as signals:
            self._signals, self._has_begun, self._was_handled = signals, False, False
            try:
                signal.signal(signal.SIGINT, self._handle)
                yield
            finally:
                self._signals = None
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        """While the solve is being compiled, and the second time, Ctrl-C acts as usual."""
        if self._was_handled or not self._has_begun:
            raise KeyboardInterrupt
        self._was_handled = True


@contextmanager
def _signal_numbers() -> Iterator[socket.socket]:
    """A socket that receives them, unless an event loop already does."""
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        earlier = signal.set_wakeup_fd(writer.fileno())
        try:
            if earlier != -1:
                signal.set_wakeup_fd(earlier)
            yield reader
        finally:
            signal.set_wakeup_fd(earlier)


CTRL_C = _CtrlC()
