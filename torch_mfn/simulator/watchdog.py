"""A small process that kills the workers and the programs if their parent dies, even by SIGKILL.

The parent tells it of each through a pipe, which the system closes when the parent ends. This file
is also that process's script, so it imports nothing but the standard library.

A worker that hangs in compiled code cannot notice that its parent has died. So each worker and each
program leads a process group, which can be killed from outside.
"""

import atexit
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from itertools import takewhile
from typing import IO


def kill_group(leader: int) -> None:
    """Kill a process that leads a group of its own, with all that it has started."""
    with suppress(OSError):
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True)
        else:
            os.killpg(leader, signal.SIGKILL)


class _Watchdog:
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.process = dict[int, subprocess.Popen[str]]()

    def watch(self, leader: int, folder: str = "") -> None:
        """Have this group killed, and its folder removed, if the present process ends first."""
        self._send(leader, folder)

    def release(self, leader: int) -> None:
        """Forget a group that has ended, whose number the system may give to another."""
        self._send(leader, None)

    def _send(self, leader: int, folder: str | None) -> None:
        with self.lock, suppress(OSError, ValueError):
            # A forked process needs one of its own.
            own = os.getpid()
            if own not in self.process:
                self.process[own] = subprocess.Popen(
                    [sys.executable, "-I", "-S", __file__],
                    text=True,
                    start_new_session=True,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
                atexit.register(self._dismiss)
            print(json.dumps([leader, folder]), file=self.process[own].stdin, flush=True)

    def _dismiss(self) -> None:
        # A forked process may hold the pipe open, so the end is also a message.
        with self.lock, suppress(OSError, ValueError):
            if process := self.process.get(os.getpid()):
                process.communicate("\n")


WATCHDOG = _Watchdog()


def _keep_watch(messages: IO[str]) -> None:
    groups: dict[int, str] = {}
    for leader, folder in map(json.loads, takewhile(str.strip, messages)):
        groups[leader] = folder
        if folder is None:
            groups.pop(leader)
    for leader in groups:
        kill_group(leader)
    for folder in filter(None, groups.values()):
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _keep_watch(sys.stdin)
