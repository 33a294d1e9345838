"""Jobs on this machine's cores.

The calling thread starts on the jobs at once. Only if some are left a moment later do worker processes join in, so
few or quick runs pay for no pool. multiprocessing's pools would not do: they import the user's script again, and
break as a whole when one process dies.
"""

import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from epiplan import progress
from epiplan.errors import InputError
from epiplan.studies.runs.job import Contents, Done, Job, Row, failed, perform
from epiplan.studies.runs.worker import Worker, WorkerLostError

ALONE_SECONDS = 0.2
ATTEMPTS = 3


def cores() -> int:
    """How many runs go at once."""
    if wanted := os.environ.get("EPIPLAN_WORKERS"):
        if not wanted.isdecimal() or int(wanted) < 1:
            raise InputError(f"EPIPLAN_WORKERS is '{wanted}'", "Set it to a whole number from 1, or unset it.")
        return int(wanted)
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # a container sees all of its host's cores, but may use only its share
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        count = min(count, math.ceil(int(quota) / int(period)))
    return count


def run_locally(jobs: Mapping[int, Job], contents: Contents, done: Done, show: Callable[[], None]) -> None:
    embedded = getattr(sys, "frozen", False) or not sys.executable
    helpers = 0 if embedded else min(cores(), len(jobs)) - 1
    pool = _Pool(jobs, contents, done)
    threads = [threading.Thread(target=pool.help, daemon=True) for _ in range(helpers)]
    try:
        for thread in threads:
            thread.start()
        while pool.unfinished:
            show()
            if (index := pool.take()) is None:
                pool.wait()
                continue
            with progress.listening(lambda message: show()):
                pool.finish(index, perform(jobs[index], contents))
    finally:
        pool.close()


class _Pool:
    """The jobs that are left, and the processes at work on them."""

    def __init__(self, jobs: Mapping[int, Job], contents: Contents, done: Done) -> None:
        self._jobs, self._contents, self._done = jobs, contents, done
        self._waiting = deque(jobs)
        self._workers: list[Worker] = []
        self._lock = threading.Lock()
        self._changed, self._closed = threading.Event(), threading.Event()
        self.unfinished = set(jobs)

    def take(self) -> int | None:
        with self._lock:
            return self._waiting.popleft() if self._waiting else None

    def finish(self, index: int, row: Row) -> None:
        with self._lock:
            if not self._closed.is_set():
                self._done(index, row)
                self.unfinished.remove(index)
        self._changed.set()

    def wait(self) -> None:
        self._changed.wait(0.2)  # on Windows, Ctrl-C cannot interrupt a wait without an end
        self._changed.clear()

    def close(self) -> None:
        with self._lock:
            self._closed.set()
        for worker in self._workers:
            worker.end()

    def help(self) -> None:
        """Feeds one worker. If none can start, the calling thread is left to do the jobs."""
        if self._closed.wait(ALONE_SECONDS) or not self._waiting:
            return
        index = None
        try:
            worker = self._new_worker()
            while (index := self.take()) is not None:
                worker = self._see_through(index, worker)
        except WorkerLostError:
            pass
        finally:
            if index in self.unfinished:
                self._waiting.appendleft(index)
                self._changed.set()

    def _see_through(self, index: int, worker: Worker) -> Worker:
        """A run that keeps killing workers is never handed to the calling thread, which it would kill too."""
        job = self._jobs[index]
        for _ in range(ATTEMPTS):
            try:
                self.finish(index, worker.perform(job))
                return worker
            except WorkerLostError:
                worker = self._new_worker()
        reason = f"the process ended {ATTEMPTS} times during this run; it may have run out of memory"
        self.finish(index, failed(job.verb, reason))
        return worker

    def _new_worker(self) -> Worker:
        with self._lock:
            if self._closed.is_set():
                raise WorkerLostError
            worker = Worker()
            self._workers.append(worker)
        worker.prepare(next(iter(self._jobs.values())).verb, self._contents)
        return worker
