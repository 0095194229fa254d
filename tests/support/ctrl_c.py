import os
import signal


def ctrl_c_after(share):
    """A progress callback that presses Ctrl-C once, when that share of the run is done."""
    pressed = False

    def progress(done, total, point):
        nonlocal pressed
        if done > share * total and not pressed:
            pressed = True
            os.kill(os.getpid(), signal.SIGINT)

    return progress
