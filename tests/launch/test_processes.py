import signal
import subprocess
import sys

import psutil
import pytest

from simulations.launch.processes import LaunchError, supervised

STUBBORN = """
import os, signal, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
if os.fork() == 0:
    os.setsid()
    print(os.getpid(), flush=True)
time.sleep(600)
"""


def test_a_failure_ends_even_a_detached_orphan_that_ignores_sigterm(monkeypatch):
    monkeypatch.setattr("simulations.launch.processes.GRACE_SECONDS", 0.1)
    with pytest.raises(LaunchError, match="parent stopped with status -9"), supervised() as boss:
        parent = boss.start("parent", [sys.executable, "-c", STUBBORN])
        boss.wait_until("parent", lambda: boss.log("parent").endswith("\n"))
        orphan = psutil.Process(int(boss.log("parent")))
        assert orphan in boss.survivors()
        parent.kill()
        boss.wait_until("parent", lambda: False)
    assert not orphan.is_running() or orphan.status() == psutil.STATUS_ZOMBIE


def test_ctrl_c_just_as_a_process_starts_ends_it_too(monkeypatch):
    started, popen = [], subprocess.Popen

    def interrupted(*arguments, **options):
        started.append(popen(*arguments, **options))
        signal.raise_signal(signal.SIGINT)
        return started[0]

    monkeypatch.setattr(subprocess, "Popen", interrupted)
    with pytest.raises(KeyboardInterrupt), supervised() as boss:
        boss.start("sleeper", ["sleep", "60"])
    assert started[0].returncode == -signal.SIGTERM
