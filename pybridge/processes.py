"""Local worker processes. None is a fork of a process that may hold the MATLAB engine.

On Linux a fresh interpreter imports the libraries once and forks the workers, which saves each of
them seconds. Elsewhere every worker is a fresh interpreter.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any

# On Windows, Ctrl+C is noticed only when a wait ends, so no wait is longer.
WAKE_SECONDS = 0.2
# Just below the size, in bytes, up to which glibc adapts.
_LARGE_BLOCK = 30 * 2**20
_WATCH = "pybridge: watching the parent"
_LIBRARIES = [
    "loky",
    "pybridge.partners",
    "pybridge.analysis.probe",
    "pybridge.backends.open.backend",
]

if sys.platform == "linux":
    from multiprocessing.context import ForkServerContext as _BaseContext
    from multiprocessing.context import ForkServerProcess as _BaseProcess
else:
    from multiprocessing.context import SpawnContext as _BaseContext
    from multiprocessing.context import SpawnProcess as _BaseProcess


class _Worker(_BaseProcess):
    def start(self) -> None:
        # Functions travel by value, so a worker need not run the user's script again.
        script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            super().start()
        finally:
            sys.modules["__main__"] = script


class _Context(_BaseContext):
    Process = _Worker


def warm_up(for_models: bool = True) -> None:
    """Begin to load the workers' libraries, and return at once."""
    if _Context().get_start_method() == "forkserver":
        from multiprocessing import forkserver

        forkserver.set_forkserver_preload(["control"] * for_models + _LIBRARIES)
        forkserver.ensure_running()


def keep_freed_memory() -> None:
    """Once glibc has freed one large block, it reuses smaller ones instead of mapping each anew."""
    import numpy as np

    np.empty(_LARGE_BLOCK, np.uint8)


def _attach(environment: dict[str, str]) -> None:
    """Leave Ctrl+C to the parent, and do not outlive it."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    keep_freed_memory()
    os.environ.clear()
    os.environ.update(environment)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, name=_WATCH, daemon=True).start()


def local_pool(count: int, for_models: bool = True) -> Any:
    """An executor whose ``shutdown`` takes ``kill_workers``."""
    from loky import ProcessPoolExecutor

    warm_up(for_models)
    return ProcessPoolExecutor(
        count, context=_Context(), initializer=_attach, initargs=(dict(os.environ),)
    )


def _run(environment: dict[str, str], target: Callable[..., None], *arguments: Any) -> None:
    _attach(environment)
    target(*arguments)


def started(target: Callable[..., None], *arguments: Any, by_fork: bool) -> tuple[Any, Any]:
    """A process that runs ``target(pipe, *arguments)``, and this end of the pipe.

    ``by_fork`` says that nothing but libraries is loaded. On Linux a fork then has them at once.
    Such a process may start others, and its owner must end it.
    """
    alone = sum(thread.name != _WATCH for thread in threading.enumerate()) == 1
    forks = by_fork and alone and "matlab" not in sys.modules and sys.platform == "linux"
    context: Any = multiprocessing.get_context("fork") if forks else _Context()
    here, there = context.Pipe()
    terms = dict(os.environ), target, there, *arguments
    with there:
        (process := context.Process(target=_run, args=terms, daemon=not by_fork)).start()
    return process, here
