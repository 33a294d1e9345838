"""A worker process. It takes tasks on standard input, and tells of them on standard output.

It is a fresh interpreter that never imports the user's script, so scripts need no `__main__` guard.
"""

import gc
import os
import pickle
import queue
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

HEAD = 8
GIVE_UP = "give up"


class _GivenUp(BaseException):
    """Not an Exception, so that no solver takes it for a failed attempt and tries again."""


def frame(message: Any) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(body).to_bytes(HEAD) + body


def _listen(pipe: IO[bytes], tasks: "queue.SimpleQueue[Any]", unwanted: threading.Event) -> None:
    """The pipe closes however the server ends, and then so does this process, even in the middle of a solve."""
    try:
        while size := int.from_bytes(pipe.read(HEAD)):
            message = pickle.loads(pipe.read(size))
            if message == GIVE_UP:
                unwanted.set()
            else:
                unwanted.clear()
                tasks.put(message)
    finally:
        os._exit(0)


def _perform(task: Callable[..., Any], send: Callable[[str, Any], None], unwanted: threading.Event) -> Any:
    from epiplan import progress

    def tell(**event: Any) -> None:
        if unwanted.is_set():
            raise _GivenUp
        send("event", event)

    with suppress(_GivenUp), progress.listening(lambda message: tell(progress=message)):
        return task(tell)
    return None


def _main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    with open(os.devnull, "r+b") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), 0)
        os.dup2(nowhere.fileno(), 1)  # whatever a solver prints must stay out of the answers

    def send(kind: str, content: Any) -> None:
        answers.write(frame((kind, content)))
        answers.flush()

    from epiplan.web.tasks import warm_up

    warm_up()
    gc.freeze()
    gc.set_threshold(50_000)
    tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
    unwanted = threading.Event()
    threading.Thread(target=_listen, args=(questions, tasks, unwanted), daemon=True).start()
    send("done", None)
    while True:
        send("done", _perform(tasks.get(), send, unwanted))


if __name__ == "__main__":
    try:
        _main()
    finally:
        os._exit(1)
