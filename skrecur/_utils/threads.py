"""Run long jobs on large arrays beside the caller's own work."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import RLock
from typing import Any, TypeAlias

from threadpoolctl import ThreadpoolController

from skrecur._utils.notes import Note, listening, warn

Job: TypeAlias = Callable[[], Any]
# The limit on threads belongs to the process, so two callers could undo each other's restoring it.
_LIMITING = RLock()


@contextmanager
def second_thread() -> Iterator[Callable[[Job], Job]]:
    """Give a function that starts a job, and returns one that waits for it.

    The job's warnings and any error are given by that wait, as if the job had run there.
    """

    def start(job: Job) -> Job:
        notes: list[Note] = []

        def run() -> Any:
            with listening() as caught:
                try:
                    return job()
                finally:
                    notes.extend(caught)

        def wait() -> Any:
            try:
                return future.result()
            finally:
                for note in notes:
                    warn(*note)

        future = pool.submit(run)
        return wait

    with _LIMITING:
        # The threads of BLAS spin between its calls, and would leave no core for the jobs.
        blas = ThreadpoolController().select(user_api="blas")
        half = min((library["num_threads"] for library in blas.info()), default=1) // 2
        with blas.limit(limits=max(half, 1)):
            pool = ThreadPoolExecutor(1)
            try:
                yield start
            finally:
                pool.shutdown(cancel_futures=True)
