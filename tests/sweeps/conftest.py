import pytest


@pytest.fixture(autouse=True)
def one_core_and_a_cache_of_its_own(monkeypatch, tmp_path):
    monkeypatch.setenv("EPIPLAN_WORKERS", "1")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture
def decay():
    """final(A) is exp(-10 k)."""
    return {
        "time": {"length": 10, "start": "2021-01-01"},
        "parameters": {"k": 0.1},
        "compartments": {"A": 1},
        "flows": {"A ->": "k * (1 - u) * A"},
        "outputs": {"left": "final(A)"},
        "controls": {"u": {"policy": "fixed"}},
        "objective": {"minimize": "integral(A)"},
        "limits": {"enough": "A >= 0.2"},
    }


@pytest.fixture
def on_disk(tmp_path):
    """A scenario whose rate is in a file: 0.1 in slow.csv, and 0.3 in fast.csv."""
    folder = tmp_path / "study"
    folder.mkdir()
    (folder / "slow.csv").write_text("t,k\n0,0.1\n")
    (folder / "fast.csv").write_text("t,k\n0,0.3\n")
    (folder / "decay.toml").write_text(
        '[time]\nlength = 10\n[parameters]\nk = { file = "slow.csv", column = "k" }\n'
        '[compartments]\nA = 1\n[flows]\n"A ->" = "k * A"\n[outputs]\nleft = "final(A)"\n'
    )
    return folder / "decay.toml"
