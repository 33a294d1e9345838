"""A worker process: takes pickled jobs on standard input, and answers with pickled rows on standard output.

It is a fresh interpreter that never imports the user's script, so scripts need no `__main__` guard.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from contextlib import suppress
from typing import IO, Any

import epiplan
from epiplan.studies.runs.job import Contents, Job, Row, perform

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class WorkerLostError(Exception):
    """The process ended, or never began."""


class Worker:
    """Our end of one worker process."""

    def __init__(self) -> None:
        paths = os.pathsep.join(os.path.abspath(path) for path in sys.path)  # noqa: PTH100
        environment = {**dict.fromkeys(_THREAD_COUNTS, "1"), **os.environ, "PYTHONPATH": paths}
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=environment,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except OSError as error:
            raise WorkerLostError from error

    def prepare(self, verb: str, contents: Contents) -> None:
        """Waits until it is ready, so that no job waits for a process to start."""
        self._ask((verb, contents))

    def perform(self, job: Job) -> Row:
        return self._ask(job)

    def _ask(self, message: Any) -> Any:
        assert self._process.stdin and self._process.stdout
        try:
            _send(message, self._process.stdin)
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError) as error:
            raise WorkerLostError from error

    def end(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()


def _send(message: Any, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _listen(pipe: IO[bytes], messages: "queue.SimpleQueue[Any]") -> None:
    """The pipe closes however the parent ends, and then so does this process, even in the middle of a run."""
    try:
        while True:
            messages.put(pickle.load(pipe))
    finally:
        os._exit(0)


def _serve() -> None:
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in (0, 1):  # whatever a solver prints must stay out of the answers
        os.dup2(nowhere, descriptor)
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(questions, messages), daemon=True).start()
    verb, contents = messages.get()
    getattr(epiplan, verb)
    _send("ready", answers)
    while True:
        _send(perform(messages.get(), contents), answers)


if __name__ == "__main__":
    try:
        _serve()
    finally:
        os._exit(1)
