"""One interface to this process, local worker processes, a Dask cluster or a user's executor."""

import os
import pickle
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from importlib import import_module
from queue import Empty, SimpleQueue
from typing import Any

from pybridge.errors import InputError, PybridgeError
from pybridge.partners import packed
from pybridge.processes import WAKE_SECONDS, keep_freed_memory, local_pool
from pybridge.spare_cores import Aside, SpareCores, in_turn

MAX_WORKERS = 256


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded first)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> Any:
    """On matrices this small, BLAS threads only fight, and they make rounding vary."""
    return _thread_pools().limit(limits=1, user_api="blas")


class Workers:
    """``count`` is how many calls can run at once.

    ``needed_later`` names slow modules, which are imported one at a time while the workers work.
    ``divide`` is the ``map`` for the library's own arithmetic, which may use spare cores.
    ``aside`` is as for `SpareCores`.
    """

    def __init__(self, executor: Executor | None = None, count: int = 1) -> None:
        self.executor, self.count = executor, count
        self.needed_later: list[str] = []
        self.divide: Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]] = self.map
        self.aside: Aside = in_turn

    @property
    def forks(self) -> bool:
        context = getattr(self.executor, "_mp_context", None)
        return context is not None and context.get_start_method() == "fork"

    def as_finished(
        self, function: Callable[[Any], Any], items: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """Each result with the index of its item, as soon as it is there."""
        if self.executor is None:
            yield from enumerate(map(function, items))
            return
        try:
            # Sent by value, so that closures and functions from a problem file work anywhere.
            payload, parcels = packed(function), [packed(item) for item in items]
        except Exception as error:
            raise InputError(f"the problem cannot be sent to workers: {error}") from error
        futures = {}
        try:
            for index, parcel in enumerate(parcels):
                futures[self.executor.submit(_call, payload, parcel)] = index
            if self.needed_later:
                import_module(self.needed_later.pop(0))
            for future in _as_completed(futures):
                yield futures[future], pickle.loads(future.result())
        except Exception as error:
            if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
                raise PybridgeError(
                    "a worker process died, perhaps in a crash of the model function or for lack "
                    "of memory; finished work is kept for --resume"
                ) from error
            raise
        finally:
            for future in futures:
                future.cancel()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Results in the order of the items, whichever finishes first."""
        items = list(items)
        if len(items) == 1:
            return [function(items[0])]
        results = dict(self.as_finished(function, items))
        return [results[index] for index in range(len(items))]


def _as_completed(futures: Collection[Future[Any]]) -> Iterator[Future[Any]]:
    finished: SimpleQueue[Future[Any]] = SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    waiting = len(futures)
    while waiting:
        with suppress(Empty):
            yield finished.get(timeout=WAKE_SECONDS)
            waiting -= 1


def _call(payload: bytes, parcel: bytes) -> bytes:
    with one_blas_thread():
        return packed(pickle.loads(payload)(pickle.loads(parcel)))


@contextmanager
def open_workers(
    count: int | None, scheduler: str | None, executor: Executor | None
) -> Iterator[Workers]:
    if count is not None and not 1 <= count <= MAX_WORKERS:
        raise InputError(f"workers must be from 1 to the limit {MAX_WORKERS}, not {count}")
    if scheduler and executor:
        raise InputError("give either a scheduler or an executor, not both")
    keep_freed_memory()
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        if scheduler:
            client = stack.enter_context(_dask_client(scheduler))
            count = count or sum(client.nthreads().values())
            executor = client.get_executor(pure=False)
        elif executor:
            count = count or getattr(executor, "_max_workers", None) or os.cpu_count()
        elif count and count > 1:
            executor = local = local_pool(count)
            stack.callback(local.shutdown, kill_workers=True)
        workers = Workers(executor, count or 1)
        if count is None and executor is None:
            spare = stack.enter_context(closing(SpareCores()))
            workers.divide, workers.aside = spare.map, spare.aside
        yield workers


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        client = Client(address, timeout=5, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    try:
        client.wait_for_workers(1, timeout=60)
    except TimeoutError:
        client.close()
        raise InputError(f"the Dask scheduler at {address} has no workers") from None
    return client
