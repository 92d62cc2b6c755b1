"""Ctrl-C during a compiled loop.

Python acts on a signal only when its main thread next runs, and a running program cannot be
cancelled. But the interpreter also writes the signal's number to a socket at once, if asked to.
Host callbacks look there, from any thread, and end the loop. Python then raises KeyboardInterrupt.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

import jax
import numpy as np

from jaxspec._tracing import is_staging


class _Listener:
    """The socket, and what has been read from it since the present call began."""

    def __init__(self) -> None:
        self.reader, self.writer = socket.socketpair()
        for end in (self.reader, self.writer):
            end.setblocking(False)
        self.signals = b""

    def was_interrupted(self) -> bool:
        with contextlib.suppress(OSError):
            # The bytes stay in the socket, since KeyboardInterrupt may strike before they are kept.
            self.signals = self.reader.recv(4096, socket.MSG_PEEK)
        return signal.SIGINT in self.signals


_listener: _Listener | None = None


def can_listen() -> bool:
    """Return whether Ctrl-C would raise KeyboardInterrupt in this thread."""
    is_main = threading.current_thread() is threading.main_thread()
    return is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def polls() -> np.bool_ | None:
    """Return whether this call's loop should look for Ctrl-C, or None if it must hold no callback.

    That is so for a part of a larger program, for one on many devices, and for one that JAX is to
    keep in its persistent cache, which takes no program with a callback.
    """
    on_mesh = jax.device_count() > 1 or not jax.sharding.get_abstract_mesh().empty
    if is_staging() or on_mesh or jax.config.values["jax_compilation_cache_dir"]:
        return None
    return np.bool_(can_listen())


def was_interrupted() -> bool:
    """Return whether Ctrl-C was pressed during the call that is listening."""
    listener = _listener
    return listener is not None and listener.was_interrupted()


@contextlib.contextmanager
def listening() -> Iterator[None]:
    """Listen for Ctrl-C, if this thread can. The programs must end within the block."""
    global _listener
    listener = None
    if _listener is None and can_listen() and not is_staging():
        with contextlib.suppress(OSError):  # A sandbox may allow no sockets.
            listener = _Listener()
    if listener is None:
        yield
        return
    previous = signal.set_wakeup_fd(listener.writer.fileno(), warn_on_full_buffer=False)
    _listener = listener
    try:
        yield
    except Exception:
        # JAX wraps the exception if that is raised inside a callback.
        if listener.was_interrupted():
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.set_wakeup_fd(previous)
        _listener = None
        listener.was_interrupted()
        if previous != -1 and listener.signals:  # An event loop is waiting for these.
            with contextlib.suppress(OSError):
                os.write(previous, listener.signals)
        listener.reader.close()
        listener.writer.close()
