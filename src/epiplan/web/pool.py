"""Warm worker processes, so that a solve starts at once, and one that crashes or never ends costs only itself."""

import asyncio
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from epiplan.errors import SolverError
from epiplan.studies.runs.local import cores
from epiplan.web import worker

Listener = Callable[[dict[str, Any]], None]

# A task that is given up stops at its next report of progress, which keeps its worker warm. Else it is killed.
_GRACE_SECONDS = 1.0
# When every worker has been busy for this long, those who wait get another.
_LONG_SECONDS = 2.0
_MOST_SPARES = 8
_LOST = (OSError, EOFError, pickle.UnpicklingError)


class _Worker:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        assert process.stdin and process.stdout
        self.process, self._questions, self._answers = process, process.stdin, process.stdout
        self.busy_since, self._killed = float("inf"), False

    @classmethod
    async def start(cls) -> "_Worker":
        environment = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", **os.environ}
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        command = (sys.executable, "-P", "-m", worker.__name__)
        return cls(await asyncio.create_subprocess_exec(*command, env=environment, **pipes))

    def send(self, message: Any) -> None:
        self._questions.write(worker.frame(message))

    async def answer(self, listener: Listener) -> Any:
        while True:
            size = int.from_bytes(await self._answers.readexactly(worker.HEAD))
            kind, content = pickle.loads(await self._answers.readexactly(size))
            if kind == "done":
                return content
            listener(content)

    @property
    def alive(self) -> bool:
        return not self._killed and self.process.returncode is None

    def kill(self) -> None:
        self._killed = True
        with suppress(ProcessLookupError):
            self.process.kill()


class Pool:
    def __init__(self) -> None:
        self._warm = min(max(cores(), 2), 4)
        self._workers: set[_Worker] = set()
        # The last one back goes first: it still remembers the fit that it made.
        self._idle: asyncio.LifoQueue[_Worker | None] = asyncio.LifoQueue()
        self._turn = asyncio.Lock()
        self._chores: set[asyncio.Task[Any]] = set()
        self._starting, self._closed = 0, False

    def fill(self) -> None:
        while not self._closed and len(self._workers) + self._starting < self._warm:
            self._grow()

    async def run(self, task: Callable[..., Any], listener: Listener) -> Any:
        """`task(tell)` in a worker; `listener` hears what it tells. To give it up, cancel this call."""
        if self._idle.empty():
            listener({"progress": "waiting for a worker" if self._has_started() else "starting up"})
        async with self._turn:
            chosen = await self._take()
        talk = self._chore(self._talk(chosen, task, listener))
        try:
            answer = await asyncio.shield(talk)
        except asyncio.CancelledError:
            if not talk.done():
                chosen.send(worker.GIVE_UP)
                deadline = asyncio.get_running_loop().call_later(_GRACE_SECONDS, chosen.kill)
                talk.add_done_callback(lambda _: deadline.cancel())
            raise
        if isinstance(answer, SolverError):
            raise answer
        return answer

    async def close(self) -> None:
        self._closed = True
        for chore in self._chores:
            chore.cancel()
        await asyncio.gather(*self._chores, return_exceptions=True)
        await asyncio.gather(*map(self._retire, list(self._workers)))

    def _has_started(self) -> bool:
        return any(each.busy_since < float("inf") for each in self._workers)

    async def _take(self) -> _Worker:
        while True:
            self.fill()
            if self._idle.empty() and self._all_held_up():
                self._grow()
            with suppress(TimeoutError):
                async with asyncio.timeout(0.25):
                    chosen = await self._idle.get()
                if chosen is None:
                    raise SolverError("a worker process could not start", "See whether `epiplan plan flatten` runs.")
                if chosen.alive:
                    return chosen
                self._workers.discard(chosen)

    def _all_held_up(self) -> bool:
        room = not self._starting and len(self._workers) < self._warm + _MOST_SPARES
        return room and all(time.monotonic() - each.busy_since > _LONG_SECONDS for each in self._workers)

    def _grow(self) -> None:
        self._starting += 1
        self._chore(self._start())

    async def _start(self) -> None:
        fresh = None
        try:
            try:
                fresh = await _Worker.start()
                self._workers.add(fresh)
            finally:
                self._starting -= 1
            await fresh.answer(lambda _: None)
            self._idle.put_nowait(fresh)
        except _LOST:
            if fresh:
                await self._retire(fresh)
            if self._turn.locked():
                self._idle.put_nowait(None)

    async def _talk(self, chosen: _Worker, task: Callable[..., Any], listener: Listener) -> Any:
        chosen.busy_since = time.monotonic()
        try:
            chosen.send(task)
            answer = await chosen.answer(listener)
        except _LOST:
            self._chore(self._retire(chosen))
            return SolverError("the worker process ended during this run", "It may have run out of memory.")
        chosen.busy_since = float("inf")
        if self._idle.qsize() < self._warm:
            self._idle.put_nowait(chosen)
        else:
            self._chore(self._retire(chosen))
        return answer

    async def _retire(self, chosen: _Worker) -> None:
        chosen.kill()
        await chosen.process.wait()
        self._workers.discard(chosen)
        if chosen.busy_since < float("inf"):  # one that never started is not tried again until it is needed
            self.fill()

    def _chore(self, work: Coroutine[Any, Any, Any]) -> "asyncio.Task[Any]":
        chore = asyncio.create_task(work)
        self._chores.add(chore)
        chore.add_done_callback(self._chores.discard)
        return chore
