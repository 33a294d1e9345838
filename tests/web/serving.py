"""The real web server in a process of its own, and a client that asks it as the page does."""

import json
import re
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx


@dataclass
class Server:
    process: subprocess.Popen
    url: str
    folder: Path
    client: httpx.Client

    def text(self, name: str) -> str:
        return self.client.get("/api/scenario", params={"name": name}).json()["text"]

    def ask(self, path: str, **message) -> dict:
        """The last event of an answer, or the refusal."""
        return json.loads(self.client.post(f"/api/{path}", json=message).text.splitlines()[-1])

    def run(self, text: str, verb: str = "simulate", name: str = "draft.toml", **more) -> dict:
        return self.ask("run", name=name, text=text, verb=verb, **more)

    def result(self, answer: dict) -> dict:
        assert "id" in answer, answer
        return self.client.get(f"/api/download/{answer['id']}.json").json()

    def upload(self, content: bytes) -> str:
        return self.client.post("/api/upload", content=content).json()["digest"]

    def interrupt(self) -> None:
        self.process.terminate() if sys.platform == "win32" else self.process.send_signal(signal.SIGINT)
        self.process.wait(30)


@contextmanager
def serving(folder: Path, scenario: str | None = None) -> Iterator[Server]:
    command = [sys.executable, "-c", f"import epiplan; epiplan.serve({scenario!r}, port=0, browser=False)"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        try:
            url = re.search(r"http://\S+", process.stdout.readline())[0]
            with httpx.Client(base_url=url, timeout=300, trust_env=False) as client:
                server = Server(process, url, folder, client)
                yield server
                server.interrupt()
        finally:
            process.kill()
