"""Long passes shared among the cores. NumPy and Polars let go of the interpreter while they work."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import chain, islice
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# More would only queue for the interpreter, and each holds a chunk in memory.
_MOST_THREADS = 6
_LARGEST_REUSED_BYTES = 30 << 20

_BLAS_LOCK = threading.Lock()
_BLAS_LIMIT = ExitStack()
_BLAS_CALLERS: list[object] = []
_libraries = cache(ThreadpoolController)


def thread_count() -> int:
    """A fleet's worker is told its share of the cores in the variable that Polars reads."""
    named = os.environ.get("POLARS_MAX_THREADS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(int(named) if named.isdecimal() and int(named) else cores, _MOST_THREADS)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """On small matrices BLAS's threads only wait for each other: on a busy machine, thirty times as long.

    The limit is the whole process's, so the last caller to leave lifts it.
    """
    with _BLAS_LOCK:
        if not _BLAS_CALLERS:
            _BLAS_LIMIT.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _BLAS_CALLERS.append(None)
    try:
        yield
    finally:
        with _BLAS_LOCK:
            _BLAS_CALLERS.pop()
            if not _BLAS_CALLERS:
                _BLAS_LIMIT.close()


def in_order(work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
    """As `map`, but a few items ahead of the caller. A single item starts no thread."""
    threads, rest = thread_count(), iter(items)
    first = list(islice(rest, 2))
    if len(first) > 1:
        # Once glibc has freed a block this large, it reuses smaller ones and does not fault them in anew.
        bytes(_LARGEST_REUSED_BYTES)
    if threads < 2 or len(first) < 2:
        yield from map(work, chain(first, rest))
        return
    pending: deque[Future[Outcome]] = deque()
    pool = ThreadPoolExecutor(threads, "pmucal")
    try:
        for item in chain(first, rest):
            pending.append(pool.submit(work, item))
            if len(pending) > threads + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The same items, each made in the background while the caller works on the one before."""
    if thread_count() < 2:
        yield from items
        return
    with ThreadPoolExecutor(1, "pmucal") as pool:
        pending = deque(pool.submit(lambda: list(islice(items, 1))) for _ in range(2))
        while made := pending.popleft().result():
            pending.append(pool.submit(lambda: list(islice(items, 1))))
            yield made[0]
