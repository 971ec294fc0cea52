"""A child process that is restarted when it ends, and never outlives its parent."""

import contextlib
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from typing import Any, Self

log = logging.getLogger(__name__)

# The shell becomes the command, and leaves behind a watcher of its standard input. However the
# parent ends, `kill -9` included, that pipe closes and the watcher ends the process group.
_TETHER = 'exec 3<&0; (read _ <&3; kill 0) >/dev/null 2>&1 & exec "$@" 3<&- </dev/null'
_STOP_S = 20


def python_main(module: str) -> list[str]:
    """The command that runs a module's `main`. Its imports make no garbage worth collecting."""
    code = f"import gc; gc.disable(); from {module} import main; gc.freeze(); gc.enable(); main()"
    # -P keeps a folder named `app` in the working directory from hiding this package.
    return [sys.executable, "-P", "-c", code]


class Child:
    """Runs `command` for the length of a `with` block. `options` go to `subprocess.Popen`."""

    def __init__(self, name: str, command: Sequence[str], **options: Any) -> None:
        self.name = name
        self.restarts = 0
        self._command, self._options = ["/bin/sh", "-c", _TETHER, name, *command], options
        self._stopping = threading.Event()
        self._keeper = threading.Thread(target=self._keep, name=name, daemon=True)

    def __enter__(self) -> Self:
        self._process = self._start()
        self._keeper.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._keeper.join()
        self._process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_STOP_S)
        self._clear()

    def _start(self) -> "subprocess.Popen[bytes]":
        self._started = time.monotonic()
        return subprocess.Popen(
            self._command, stdin=subprocess.PIPE, start_new_session=True, **self._options
        )

    def _clear(self) -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()

    def _keep(self) -> None:
        while not self._stopping.wait(0.2):
            # At most one start a second, so that a command that cannot run does not spin.
            if self._process.poll() is not None and time.monotonic() > self._started + 1:
                log.warning("%s ended with status %s", self.name, self._process.returncode)
                self._clear()
                self._process = self._start()
                self.restarts += 1
