import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from samples import bump_problem

import pybridge
from pybridge.parallel import open_workers

UNGUARDED = """
import os, time
from pybridge.parallel import open_workers

with open_workers(2, None, None) as pool:
    print(*set(pool.map(lambda _: os.getpid(), range(4))), flush=True)
    time.sleep(100)
"""


def test_workers_neither_run_the_script_again_nor_outlive_it(tmp_path):
    (tmp_path / "script.py").write_text("print('began', end=' ', flush=True)" + UNGUARDED)
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE) as run:
        workers = [int(word) for word in run.stdout.readline().split()[1:]]
        run.kill()
        assert workers
        assert run.pid not in workers
        # The pipe ends only when every process that holds it has gone.
        assert run.communicate(timeout=60)[0] == b""


def test_workers_see_the_present_environment_but_not_this_process(monkeypatch):
    monkeypatch.setattr(time, "engine", "held", raising=False)
    for value in ("first", "second"):
        monkeypatch.setenv("PYBRIDGE_PROBE", value)
        with open_workers(2, None, None) as pool:
            seen = pool.map(
                lambda _: (os.environ["PYBRIDGE_PROBE"], hasattr(time, "engine"), Path.cwd()), "ab"
            )
        assert seen == [(value, False, Path.cwd())] * 2


def test_a_crashing_worker_is_reported():
    with open_workers(2, None, None) as pool, pytest.raises(pybridge.PybridgeError, match="died"):
        pool.map(lambda code: os._exit(code), [3, 3])


def test_batches_find_an_interior_peak():
    with ThreadPoolExecutor(8) as executor:
        result = pybridge.design(bump_problem(), executor=executor)
    assert result.worst_cost == pytest.approx(2**0.5, rel=1e-3)
    assert result.worst_point == pytest.approx([0.3, -0.4], abs=0.02)
