"""The entry point of the `pointsketch` command: what concerns the process as a whole."""

import contextlib
import gc
import os
import signal
import sys


def main() -> None:
    # At the default threshold, the collector takes a fifth of the time spent importing.
    gc.set_threshold(100_000)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    from pointsketch.pipelines.cli.commands import execute

    status = execute(sys.argv[1:])
    # All is written. Beam's idle threads, and tearing down its modules, would only delay the exit.
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(status)
