"""Processes that take on some of the library's arithmetic, and whose failure costs only time."""

import io
import pickle
import sys
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from multiprocessing.connection import wait
from queue import SimpleQueue
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from pybridge.processes import started


class NotDone(Exception):
    """The partner gave no result. An error of the function's own comes again on a second try."""


class Job(NamedTuple):
    item: Any
    result: Future[Any]


def _strided(values: Any, strides: tuple[int, ...]) -> Any:
    reaches = [stride * (count - 1) for stride, count in zip(strides, values.shape, strict=True)]
    memory = bytearray(sum(map(abs, reaches)) + values.itemsize)
    start = -sum(reach for reach in reaches if reach < 0)
    array: Any = np.ndarray(values.shape, values.dtype, memory, start, strides)
    array[...] = values
    return array


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: Any) -> Any:
        # NumPy picks its routines by an array's layout, and each of them rounds in its own way.
        if type(thing) is np.ndarray and not (thing.flags.forc or thing.dtype.hasobject):
            return _strided, (thing.copy(), thing.strides)
        return super().reducer_override(thing)


def packed(thing: Any) -> bytes:
    stream = io.BytesIO()
    _Pickler(stream).dump(thing)
    return stream.getvalue()


def _send_results(pipe: Any, function: Callable[[Any], Any], items: list[Any]) -> None:
    # The parent does again what fails here, and it is the one to report it.
    with suppress(Exception):
        pipe.send_bytes(packed([function(item) for item in items]))


def in_halves(function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    """For a command's partner, while the command waits: a fork takes every other item."""
    if sys.platform != "linux" or len(items) < 2:
        return [function(item) for item in items]
    fork, pipe = started(_send_results, function, items[1::2], by_fork=True)
    try:
        results = items.copy()
        results[::2] = [function(item) for item in items[::2]]
        results[1::2] = pickle.loads(pipe.recv_bytes())
    finally:
        fork.kill()
        fork.join()
        pipe.close()
    return results


def _serve(pipe: Any, prepare: Callable[[], object] | None) -> None:
    """After a greeting, each message is answered: a function, or an item for it."""
    from threadpoolctl import threadpool_limits

    function: Any = None
    with suppress(Exception), threadpool_limits(1, "blas"):
        pipe.send_bytes(b"")
        if prepare:
            prepare()
        while True:
            message = pipe.recv_bytes()
            try:
                is_function, thing = pickle.loads(message)
                function = pickle.loads(thing) if is_function else function
                answer = packed(None if is_function else function(thing))
            except Exception:
                answer = b""
            pipe.send_bytes(answer)


class Partner:
    """It calls ``prepare`` first. ``by_fork`` is as for `started`."""

    def __init__(self, prepare: Callable[[], object] | None = None, by_fork: bool = False) -> None:
        self._process, self._pipe = started(_serve, prepare, by_fork=by_fork)
        self._offers: SimpleQueue[tuple[bytes, deque[Job], bool] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._converse, daemon=True)
        self._thread.start()

    def offer(self, function: bytes, jobs: deque[Job], alone: bool = False) -> None:
        """Once it is free, it takes the ``jobs`` that others have left, and settles each it takes.

        If it is ``alone`` with them, it settles them even if it cannot load the packed function.
        """
        self._offers.put((function, jobs, alone))

    def close(self) -> None:
        self._process.kill()
        self._offers.put(None)
        self._thread.join()
        self._process.join()
        self._pipe.close()

    def _converse(self) -> None:
        # On Windows, the pipe does not break if the process ends before it has opened it.
        with suppress(EOFError, OSError):
            if self._pipe in wait([self._pipe, self._process.sentinel]):
                self._pipe.recv_bytes()
            else:
                self._pipe.close()
        for function, jobs, alone in iter(self._offers.get, None):
            with suppress(NotDone, IndexError):
                if jobs:
                    self._asked(True, function)
                while True:
                    item, result = jobs.popleft()
                    try:
                        result.set_result(self._asked(False, item))
                    except NotDone as failure:
                        result.set_exception(failure)
                        raise
            while alone and jobs:
                jobs.popleft().result.set_exception(NotDone())

    def _asked(self, is_function: bool, thing: Any) -> Any:
        try:
            self._pipe.send_bytes(packed((is_function, thing)))
            return pickle.loads(self._pipe.recv_bytes())
        except Exception as error:
            raise NotDone from error
