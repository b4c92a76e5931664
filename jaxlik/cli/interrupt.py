"""Ends the command soon after Ctrl-C, even while XLA is compiling."""

import os
import signal
import socket
import sys
import threading
import time

INTERRUPTED = 130

# Long enough for Python to unwind, if it can, and put the terminal back as it was.
_GRACE_SECONDS = 1.0


def end_soon_after_interrupt() -> None:
    """Python handles a signal only between its own instructions, but reports it here at once.

    Nothing is lost by leaving abruptly: study folders and the cache write each file whole.
    """
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with heard, told:
            while signal.SIGINT not in heard.recv(64):
                pass
            time.sleep(_GRACE_SECONDS)
            if sys.stderr.isatty():
                os.write(sys.stderr.fileno(), b"\x1b[?25h\n")  # a progress bar hides the cursor
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, name="jaxlik-interrupt", daemon=True).start()
