"""Sharing work between MPI ranks. ``comm=None`` is a single process."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from .._typing import Communicator

T = TypeVar("T")
R = TypeVar("R")


def rank_of(comm: Communicator | None) -> int:
    return 0 if comm is None else int(comm.Get_rank())


def for_large_messages(comm: Communicator | None) -> Communicator | None:
    """The same ranks, with pickles sent in blocks. Plain MPI counts a message's bytes in 32 bits, and fails at 2 GB."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not isinstance(comm, mpi.Intracomm):
        return comm
    from mpi4py.util import pkl5

    return cast(Communicator, pkl5.Intracomm(comm))


def gather(comm: Communicator | None, work: Callable[[], T]) -> list[T]:
    """Run `work` on every rank and give every rank all the results.

    A failure on any rank is raised on all of them, so none is left waiting for it.
    """
    if (comm := for_large_messages(comm)) is None:
        return [work()]
    result, failure = None, None
    try:
        result = work()
    except Exception as error:
        failure = error
    # Only built-in exceptions are sure to survive the trip.
    kind = type(failure) if type(failure).__module__ == "builtins" else RuntimeError
    report = failure and (OSError if isinstance(failure, OSError) else kind, str(failure))
    outcomes = comm.bcast(comm.gather((result, report), root=0), root=0)
    if failure is not None:
        raise failure
    for rank, (_, report) in enumerate(outcomes):
        if report:
            raise (RuntimeError if issubclass(report[0], UnicodeError) else report[0])(
                f"on MPI rank {rank}: {report[1]}"
            )
    return [result for result, _ in outcomes]


def on_root(comm: Communicator | None, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 alone and give every rank its result."""
    results: list[Any] = gather(comm, lambda: work() if rank_of(comm) == 0 else None)
    return results[0]


def on_each(comm: Communicator | None, work: Callable[[], T]) -> T:
    """Run `work` on every rank. Each keeps its own result, but all share a failure."""
    kept: list[T] = []
    gather(comm, lambda: kept.append(work()))
    return kept[0]


def root_first(comm: Communicator | None, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, then on the others, which find any files it wrote. Each keeps its result."""
    kept: list[T] = []
    on_root(comm, lambda: kept.append(work()))
    return on_each(comm, lambda: kept[0] if kept else work())


def spread(comm: Communicator | None, items: Sequence[T], work: Callable[[Sequence[T]], R]) -> list[R]:
    """Give each rank a contiguous share of `items`, and all ranks the results in order."""
    rank, size = rank_of(comm), 1 if comm is None else comm.Get_size()
    return gather(comm, lambda: work(items[len(items) * rank // size : len(items) * (rank + 1) // size]))
