"""Have a second process compile and store loops, while this one compiles others.

Each loop belongs to whichever process claims it first, so the two never write the same file. The
assistant only fills Numba's store: whatever goes wrong with it, this process compiles the loop.
"""

import atexit
import gc
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing import parent_process
from pathlib import Path
from threading import Thread
from time import monotonic, sleep

_PATIENCE = 30.0  # seconds for one loop, which takes about one
_DONE = b"sktensorcart is ready\n"
# Ctrl-C is for the parent, as a loop that is cut short may be left half stored.
_PROGRAM = """
import sys
sys.path[:] = sys.argv[1:]
import signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
from sktensorcart._compiled import assist
assist()
"""


def can_be_assisted() -> bool:
    """Tell whether there is a second core, and an ordinary Python to start on it."""
    from joblib import cpu_count  # which heeds a container's limit, and is slow to import

    return (
        parent_process() is None  # workers already fill the cores
        and not getattr(sys, "frozen", False)
        and Path(sys.executable or "").name.lower().startswith("python")  # not a host program
        and cpu_count() > 1
    )


def _own_flags() -> list[str]:
    """Return the options that tell this Python what not to read or write, as ``-I`` does."""
    given = {
        "-E": sys.flags.ignore_environment,
        "-s": sys.flags.no_user_site,
        "-B": sys.dont_write_bytecode,
    }
    return [flag for flag, is_set in given.items() if is_set]


class Assistant:
    """Hands the `names` of loops, in turn, to a process with these `variables` set."""

    def __init__(self, names: Sequence[str], variables: dict[str, str]) -> None:
        self._owners: dict[str, str] = {}  # `setdefault` is atomic, and no lock outlives a fork
        self._finished: set[str] = set()
        self._dismissed = False
        self._process: subprocess.Popen[bytes] | None = None
        self._thread = Thread(target=self._hand_out, args=(names, variables), daemon=True)

    def start(self) -> None:
        """Start the process, which ends with the last loop, or with this process."""
        self._thread.start()
        atexit.register(self.dismiss)

    def claim(self, name: str) -> None:
        """Keep a loop from the assistant, or wait for it if it is already at work on that one."""
        if self._owners.setdefault(name, "parent") == "assistant":
            self._wait_until(lambda: name in self._finished)

    def dismiss(self) -> None:
        """Let the process finish the loop in hand, and wait for its end."""
        self._dismissed = True
        self._wait_until(lambda: False)

    def _wait_until(self, is_over: Callable[[], bool]) -> None:
        deadline = monotonic() + _PATIENCE
        while self._thread.is_alive() and not is_over():
            if monotonic() > deadline:
                self._dismissed = True
                if self._process is not None:
                    self._process.kill()
                return
            sleep(0.005)

    def _hand_out(self, names: Sequence[str], variables: dict[str, str]) -> None:
        with (
            suppress(Exception),
            subprocess.Popen(
                [sys.executable, *_own_flags(), "-c", _PROGRAM, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                bufsize=0,
                env=os.environ | variables,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            ) as self._process,
        ):
            for name in names:
                if self._dismissed:
                    break
                # Its module first, so that no loop is held while the assistant only imports.
                self._ask(name.partition(":")[0])
                if not self._dismissed and self._owners.setdefault(name, "assistant") != "parent":
                    self._ask(name)
                    self._finished.add(name)
            self._ask("")  # A forked child may hold the pipe open, so closing it is not enough.

    def _ask(self, request: str) -> None:
        """Send a line and await its answer. Raise EOFError if the process ends instead."""
        assert self._process and self._process.stdin and self._process.stdout
        self._process.stdin.write(f"{request}\n".encode())
        if not any(line.endswith(_DONE) for line in self._process.stdout):
            raise EOFError  # One more line would kill a program that has restored SIGPIPE.


def serve(prepare: Callable[[str], None]) -> None:
    """Be the assistant: answer each request, until an empty one or the parent's end."""
    while request := sys.stdin.buffer.readline().decode().strip():
        prepare(request)
        sys.stdout.buffer.write(_DONE)
        sys.stdout.buffer.flush()
    gc.freeze()  # for a quick end, as the parent may be waiting
