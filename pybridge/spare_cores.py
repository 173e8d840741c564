"""The machine's other cores. This process works too, and never waits for them to start."""

import multiprocessing
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from pybridge.partners import Job, NotDone, Partner, in_halves, packed
from pybridge.processes import WAKE_SECONDS, warm_up

Aside = Callable[[Callable[[Any], Any], list[Any]], Callable[[], list[Any]]]

# Seconds of divisible work after which the partners' libraries start to load, and have loaded.
_LOAD_AFTER, _LOADED_AFTER = 1.0, 2.5
# Work of fewer seconds is done before it could be sent.
_WORTH_SENDING = 0.006
# Proofs and races have no more pieces at a time.
_MOST_CORES = 8

# The partner that a command has started, and whether it is prepared for work set aside.
_early: list[tuple[Partner, bool]] = []


def _usable_cores() -> int:
    """One inside a worker, whose siblings have the others, or a program that embeds Python."""
    from loky import cpu_count

    if multiprocessing.parent_process() or not Path(sys.executable).name.startswith("python"):
        return 1
    return min(int(cpu_count()), _MOST_CORES)


@contextmanager
def from_the_start(prepare: Callable[[], object] | None) -> Iterator[None]:
    """For a command that has loaded the libraries, and has run none of the user's code yet."""
    with suppress(OSError):
        if _usable_cores() > 1:
            _early.append((Partner(prepare, by_fork=True), prepare is not None))
    try:
        yield
    finally:
        while _early:
            _early.pop()[0].close()


def in_turn(function: Callable[[Any], Any], items: list[Any]) -> Callable[[], list[Any]]:
    """The `Aside` that leaves the work until its results are asked for."""
    return lambda: [function(item) for item in items]


def _outcome(job: Job, here: Callable[[], Any]) -> Any:
    while not job.result.done():
        wait([job.result], WAKE_SECONDS)
    with suppress(NotDone):
        return job.result.result()
    return here()


class SpareCores:
    """For pure functions, whose results are the same wherever they run."""

    def __init__(self) -> None:
        self._divisible_seconds = 0.0
        self._seconds_each: dict[str, float] = {}
        self._missing: int | None = None
        self._partners = [partner for partner, _ in _early]
        self._prepared = [partner for partner, prepared in _early if prepared]
        _early.clear()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        jobs = [Job(item, Future()) for item in items]
        name = getattr(getattr(function, "func", function), "__qualname__", "")
        waiting, offered = deque(jobs), list[Partner]()
        try:
            while job := _next(waiting):
                if self._seconds_each.get(name, _WORTH_SENDING) * len(waiting) >= _WORTH_SENDING:
                    offered += self._offered(function, waiting, self._recruited()[len(offered) :])
                # Time spent waiting for a core says that there is none to spare.
                began = time.process_time()
                job.result.set_result(function(job.item))
                self._seconds_each[name] = time.process_time() - began
                self._divisible_seconds += self._seconds_each[name] * (len(jobs) > 1)
        finally:
            waiting.clear()
        return [_outcome(job, partial(function, job.item)) for job in jobs]

    def aside(self, function: Callable[[Any], Any], items: list[Any]) -> Callable[[], list[Any]]:
        """A partner that was prepared for it begins the work. Gives what gets the results."""
        here = in_turn(function, items)
        with suppress(Exception):
            if self._prepared and items:
                job = Job(items, Future())
                self._prepared[0].offer(packed(partial(in_halves, function)), deque([job]), True)
                return partial(_outcome, job, here)
        return here

    def close(self) -> None:
        while self._partners:
            self._partners.pop().close()

    @staticmethod
    def _offered(function: Any, waiting: deque[Job], partners: list[Partner]) -> list[Partner]:
        # Nobody asked for workers, so it is nobody's concern if a function cannot be sent.
        with suppress(Exception):
            payload = packed(function) if partners else b""
            for partner in partners:
                partner.offer(payload, waiting)
        return partners

    def _recruited(self) -> list[Partner]:
        try:
            if self._missing is None and self._divisible_seconds >= _LOAD_AFTER:
                self._missing = _usable_cores() - 1 - len(self._partners)
                if self._missing > 0:
                    warm_up(for_models=False)
            while self._missing and self._missing > 0 and self._divisible_seconds >= _LOADED_AFTER:
                self._partners.append(Partner())
                self._missing -= 1
        except Exception:
            self._missing = 0
        return self._partners


def _next(waiting: deque[Job]) -> Job | None:
    # A partner may take the last one at any moment.
    with suppress(IndexError):
        return waiting.popleft()
    return None
