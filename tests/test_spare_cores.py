"""Other cores save time, and change nothing else."""

import multiprocessing
import os
import pickle
import re
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import pybridge
from benchmarks.flexible import structure
from pybridge import partners, spare_cores
from pybridge.parallel import open_workers
from pybridge.partners import packed

COMMAND = """
import sys
from pybridge import spare_cores
from pybridge.cli.main import main

spare_cores._usable_cores = lambda: 2
try:
    main(sys.argv[1:])
finally:
    print("matplotlib" in sys.modules)
"""


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(spare_cores, "_usable_cores", lambda: 2)
    for name in ("_LOAD_AFTER", "_LOADED_AFTER", "_WORTH_SENDING"):
        monkeypatch.setattr(spare_cores, name, 0.0)


def shared(divide, marker, elsewhere):
    """Eight items. This process holds its first until another has begun one."""
    here = os.getpid()

    def work(k):
        if os.getpid() != here:
            marker.touch()
            return elsewhere(k), False
        deadline = time.monotonic() + 60
        while not marker.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return k * k, True

    return zip(*divide(work, range(8)), strict=True)


def test_both_processes_work_and_the_order_is_kept(two_cores, tmp_path):
    with open_workers(None, None, None) as pool:
        squares, here = shared(pool.divide, tmp_path / "began", lambda k: k * k)
        assert squares == tuple(k * k for k in range(8))
        assert here[:2] == (True, False)
        # The user's own function may have side effects, so it stays here.
        assert set(pool.map(lambda _: os.getpid(), range(4))) == {os.getpid()}
        with pytest.raises(ZeroDivisionError):
            pool.divide(lambda k: 1 / k, [2, 1, 0])
    with open_workers(1, None, None) as pool:
        assert set(pool.divide(lambda _: os.getpid(), range(8))) == {os.getpid()}


@pytest.mark.parametrize(
    "failure", [lambda _: os._exit(3), lambda _: 1 / 0, lambda _: threading.Lock()]
)
def test_what_a_partner_fails_at_is_done_here(two_cores, tmp_path, failure):
    with open_workers(None, None, None) as pool:
        squares, here = shared(pool.divide, tmp_path / "began", failure)
        assert (tmp_path / "began").exists()
        assert squares == tuple(k * k for k in range(8)) and all(here)
        lock = threading.Lock()
        assert pool.divide(lambda k: k + lock.locked(), range(3)) == [0, 1, 2]


def test_a_partner_that_is_not_ready_is_not_waited_for(two_cores):
    forever = partial(time.sleep, 1e4)
    with spare_cores.from_the_start(forever), closing(spare_cores.SpareCores()) as spare:
        assert spare.map(lambda _: os.getpid(), range(5)) == [os.getpid()] * 5


def test_a_partner_that_never_opens_its_pipe_holds_nothing_up(two_cores, monkeypatch):
    """On Windows, the parent keeps the other end until then."""
    here, there = multiprocessing.Pipe()

    def stillborn(*_, by_fork):
        (process := multiprocessing.get_context("spawn").Process(target=int)).start()
        return process, here

    monkeypatch.setattr(partners, "started", stillborn)
    with there, spare_cores.from_the_start(tuple), closing(spare_cores.SpareCores()) as spare:
        assert spare.map(abs, [-1, -2]) == spare.aside(abs, [-1, -2])() == [1, 2]


def test_work_set_aside_comes_back_in_order_or_is_done_here(two_cores):
    here = os.getpid()
    with spare_cores.from_the_start(tuple), closing(spare_cores.SpareCores()) as spare:
        found = spare.aside(lambda k: (k, os.getpid()), list(range(5)))
        failing = spare.aside(lambda k: k if os.getpid() == here else os._exit(1), [1, 2])
        late = spare.aside(abs, [-1])
        assert [k for k, place in found() if place != here] == list(range(5))
        assert (failing(), late()) == ([1, 2], [1])


def test_an_array_travels_with_its_layout():
    whole = np.arange(60.0).reshape(3, 4, 5)
    for view in (whole[:, 1:, ::2], whole[::-1].mT, np.broadcast_to(whole[0], (7, 4, 5)), whole.T):
        copy = pickle.loads(packed(view))
        assert copy.strides == view.strides and np.array_equal(copy, view)


def designed(folder, *words):
    line = [sys.executable, "-c", COMMAND, "design", *words, "--out", folder, "--backend", "open"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "Traceback" not in done.stderr
    pictures = re.findall(r"base64,([\w+/=]+)", (folder / "report.html").read_text("utf-8"))
    K = pybridge.load_controller(folder / "controller.mat").law.system.packed
    return K.tobytes(), pictures, done.stdout.split()[-1]


@pytest.mark.parametrize("large", [False, True])
def test_a_command_gives_the_same_controller_and_pictures_with_a_partner(tmp_path, large):
    words = ["disk"]
    if large:
        matrices = dict(zip("ABCD", structure(120, 2), strict=True))
        scipy.io.savemat(tmp_path / "plant.mat", matrices | {"ny": 2, "nu": 2})
        words = [tmp_path / "plant.mat", "--order", "0"]
    *alone, drew_alone = designed(tmp_path / "alone", *words, "--workers", "1")
    *helped, drew = designed(tmp_path / "helped", *words)
    assert helped == alone and len(alone[1]) >= 4
    assert (drew_alone, drew) == ("True", "False")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("blow", ["SIGKILL", "SIGINT"])
def test_a_partner_ends_with_its_command(tmp_path, blow):
    line = [sys.executable, "-c", COMMAND, "design", "satellite", "--out", tmp_path / "out"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([*line, "--backend", "open"], start_new_session=True, **pipes) as run:
        assert run.stdout.readline().startswith(b"backend")
        group = [
            stat
            for stat in Path("/proc").glob("[0-9]*/stat")
            if session_of(stat) == run.pid and stat.parent.name != str(run.pid)
        ]
        (os.kill if blow == "SIGKILL" else os.killpg)(run.pid, getattr(signal, blow))
        # The pipe ends only when every process that holds it has gone.
        assert b"Traceback" not in run.communicate(timeout=60)[0]
    assert len(group) == 1


def session_of(stat):
    try:
        return int(stat.read_text().rpartition(")")[2].split()[3])
    except OSError:
        return None
