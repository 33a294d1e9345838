from dataclasses import dataclass

import pytest

from epiplan.cli import main


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("EPIPLAN_DEBUG", raising=False)

    def run(*words):
        return Outcome(main(words), *capfd.readouterr())

    return run
