"""Ctrl-C and SIGTERM end a command, even while a compiled kernel runs."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_PATIENCE_SECONDS = 3.0


@contextmanager
def stopping_on_signals() -> Iterator[list[int]]:
    """SIGTERM acts as Ctrl-C, which saves a checkpoint and stops workers. Yields those heard.

    Python hears a signal only between its own steps. If a kernel keeps it waiting, a second
    thread ends the process. That loses no file, since all are written atomically.
    """
    heard: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield heard
        return

    def interrupt(number: int, frame: FrameType | None) -> None:
        heard.append(number)
        raise KeyboardInterrupt

    def terminate(number: int, frame: FrameType | None) -> None:
        heard.append(number)
        handler = signal.getsignal(signal.SIGINT)
        if handler is interrupt or not callable(handler):
            raise KeyboardInterrupt
        handler(signal.SIGINT, frame)

    def watch() -> None:
        while signals := reader.recv(1):
            number = signals[0]
            is_ours = signal.getsignal(number) in (interrupt, terminate)
            if is_ours and not finished.wait(_PATIENCE_SECONDS) and not heard:
                os.write(2, b"interrupted.\n")
                os._exit(128 + number)

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    finished, watcher = threading.Event(), threading.Thread(target=watch, daemon=True)
    earlier = {signal.SIGTERM: signal.signal(signal.SIGTERM, terminate)}
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        earlier[signal.SIGINT] = signal.signal(signal.SIGINT, interrupt)
    earlier_socket = signal.set_wakeup_fd(writer.fileno())
    watcher.start()
    try:
        yield heard
    finally:
        finished.set()
        signal.set_wakeup_fd(earlier_socket)
        for number, handler in earlier.items():
            signal.signal(number, handler)
        writer.close()
        watcher.join()
        reader.close()
