"""Start processes so that they, and all that they start, can be ended again."""

import math
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from simulations.launch.offline import offline_environment

LOOPBACK = "127.0.0.1"
POLL_SECONDS = 0.5
GRACE_SECONDS = 5.0
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class LaunchError(Exception):
    """Something could not be started, or did not finish well."""


class Supervisor:
    """Owns named processes, each with a home folder and a log of its own under `folder`.

    Flower detaches some processes, and a killed SuperNode orphans its ClientApp. So the
    supervisor follows POSIX sessions, which outlive their parents.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._sessions: set[int] = set()

    def start(
        self,
        name: str,
        command: Sequence[str],
        *,
        cwd: Path | None = None,
        environment: Mapping[str, str] | None = None,
        show_output: bool = False,
    ) -> subprocess.Popen[bytes]:
        # Ctrl-C between starting a process and noting it down would leave it running.
        with _stop_signals_deferred(), (self.folder / f"{name}.log").open("wb") as log:
            process = subprocess.Popen(
                command,
                cwd=cwd,
                env={**(environment or {}), **offline_environment(self.folder / name)},
                stdin=subprocess.DEVNULL,
                stdout=None if show_output else log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
            self.processes[name] = process
            self._sessions.add(process.pid)
        return process

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def failure(self, name: str, what: str) -> LaunchError:
        """An error about `name`, with the end of its log."""
        return LaunchError("\n".join([f"{name} {what}", *self.log(name).splitlines()[-20:]]))

    def wait_until(self, name: str, ready: Callable[[], bool], timeout: float = 300) -> None:
        """Wait for `ready`, for as long as `name` is running."""
        deadline = time.monotonic() + timeout
        while not ready():
            if (status := self.processes[name].poll()) is not None:
                raise self.failure(name, f"stopped with status {status}.")
            if time.monotonic() > deadline:
                raise self.failure(name, f"was not ready after {timeout:.0f} s.")
            self._pause()

    def wait_for_success(self, name: str, relies_on: str) -> None:
        """`flwr` waits for ever for a SuperLink that has gone, so watch that too."""
        process = self.processes[name]
        self.wait_until(relies_on, lambda: process.poll() is not None, math.inf)
        if process.returncode != 0:
            raise self.failure(name, f"failed with status {process.returncode}.")

    def stop(self) -> None:
        """End everything that was started: politely first, then by force."""
        deadline = time.monotonic() + GRACE_SECONDS
        _send(signal.SIGTERM, self.survivors())
        while survivors := self.survivors():
            if time.monotonic() > deadline:
                _send(signal.SIGKILL, survivors)
            time.sleep(0.1)
        for process in self.processes.values():
            process.wait()

    def survivors(self) -> list[psutil.Process]:
        """The live processes in our sessions, and in any session that those have opened."""
        session_of: dict[psutil.Process, int] = {}
        parent_of: dict[psutil.Process, int] = {}
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                if process.status() != psutil.STATUS_ZOMBIE:
                    parent_of[process] = process.ppid()
                    session_of[process] = os.getsid(process.pid)
        while True:
            ours = [process for process in session_of if session_of[process] in self._sessions]
            ids = {process.pid for process in ours}
            children = [process for process in session_of if parent_of[process] in ids]
            # Empty sessions drop out here, since their ids may be given to strangers.
            sessions = {session_of[process] for process in ours + children}
            if sessions == self._sessions:
                return ours
            self._sessions = sessions

    def _pause(self) -> None:
        self.survivors()  # learns of detached processes while their parents are alive
        time.sleep(POLL_SECONDS)


def _send(signal_number: int, processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(signal_number)


@contextmanager
def _handling_stop_signals(handler: Callable[[int, object], None]) -> Iterator[None]:
    previous = {number: signal.signal(number, handler) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, earlier_handler in previous.items():
            signal.signal(number, earlier_handler)


@contextmanager
def _stop_signals_deferred() -> Iterator[None]:
    received: list[int] = []
    with _handling_stop_signals(lambda number, _: received.append(number)):
        yield
    if received:
        raise KeyboardInterrupt


def _interrupt(_signal_number: int, _frame: object) -> None:
    raise KeyboardInterrupt


@contextmanager
def supervised() -> Iterator[Supervisor]:
    """A supervisor whose processes end with the block, also on Ctrl-C or `kill`."""
    with tempfile.TemporaryDirectory(prefix="fedrobust-") as folder:
        supervisor = Supervisor(Path(folder))
        try:
            with _handling_stop_signals(_interrupt):
                yield supervisor
        finally:
            # A second Ctrl-C must not cut the clean-up short.
            with _stop_signals_deferred():
                supervisor.stop()


@contextmanager
def exit_on_failure() -> Iterator[None]:
    """For a script's `main`: end with the cause, not with a traceback."""
    try:
        yield
    except LaunchError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("Interrupted. Everything that was started has been stopped.")


def free_ports(count: int) -> list[int]:
    """Distinct ports on loopback that nothing uses at this moment."""
    listeners = [socket.create_server((LOOPBACK, 0)) for _ in range(count)]
    ports = [listener.getsockname()[1] for listener in listeners]
    for listener in listeners:
        listener.close()
    return ports


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0
