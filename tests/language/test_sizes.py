"""The stated limits: absurd scenarios are refused before they cost anything, and large ones load."""

import json
import os
import subprocess
import sys

import pytest

import epiplan

MOST_BYTES = 1_500_000_000
MOST_CPU_SECONDS = 20

CAPPED = f"""
import contextlib, io, json, resource, sys
try:
    resource.setrlimit(resource.RLIMIT_AS, ({MOST_BYTES}, {MOST_BYTES}))
    resource.setrlimit(resource.RLIMIT_CPU, ({MOST_CPU_SECONDS}, {MOST_CPU_SECONDS}))
except (ValueError, OSError):
    sys.exit(77)
from epiplan.cli import main
for name in sys.argv[1:]:
    with contextlib.redirect_stderr(io.StringIO()) as said, contextlib.redirect_stdout(io.StringIO()):
        code = main(["plan", name + ".toml"])
    print(json.dumps([name, code, said.getvalue()]), flush=True)
"""


def scenario(time="length = 10", x="1", rate="-x * u", control="", more=""):
    return f'[time]\n{time}\n[compartments]\nx = {x}\n[equations]\nx = "{rate}"\n[controls.u]\n{control}\n{more}\n'


def groups(**sizes):
    return "[groups]\n" + "".join(f"{name} = {list(range(size))}\n" for name, size in sizes.items())


def by(*names):
    return f"{{ by = {json.dumps(names)}, values = 1 }}"


# Each scenario, and words that its refusal must have.
ABSURD = {
    "length": (scenario("length = 1e15"), "At most 5,000,000 steps"),
    "step": (scenario("length = 10\nstep = 1e-8"), "At most 5,000,000 steps"),
    "tiny_step": (scenario("length = 10\nstep = 1e-300"), "At most 5,000,000 steps"),
    "until": (scenario(more='[limits]\na = { rule = "x <= 1", until = 1e12 }'), "At most 5,000,000 steps"),
    "decisions": (scenario(control="every = 1e-7"), "2,000,000 decisions"),
    "group_decisions": (scenario("length = 1e4", rate="0", control='by = "a"', more=groups(a=1000)), "decisions"),
    "states": (scenario(x=by("a", "b"), more=groups(a=1000, b=1000)), "100,000 states"),
    "values": (scenario("length = 1e6", x=by("a"), more=groups(a=1000)), "200,000,000 values"),
    "matrix": (scenario(more=f"{groups(a=6000)}[parameters]\nC = {by('a', 'a')}"), "25,000,000"),
    "product": (
        scenario(rate="sum(A * B)", more=f"{groups(a=6000, b=6000)}[parameters]\nA = {by('a')}\nB = {by('b')}"),
        "25,000,000",
    ),
    "choices": (scenario(control='policy = "window"\nlevel = { min = 0, max = 1, step = 1e-12 }'), "level"),
    "brackets": (scenario(rate="(" * 100_000 + "x" + ")" * 100_000), "nested"),
    "calls": (scenario(rate="exp(" * 50_000 + "x" + ")" * 50_000), "nested"),
    "signs": (scenario(rate="-" * 100_000 + "x"), "nested"),
    "powers": (scenario(rate="x^" * 100_000 + "x"), "nested"),
    "long_expression": (scenario(rate="x+" * 1_000_000 + "x"), "1,000,000"),
    "lists": (scenario(x="[" * 100_000 + "]" * 100_000), "nested"),
    "tables": (scenario(x="{a=" * 100_000 + "1" + "}" * 100_000), "nested"),
    "dotted_key": (scenario(more="a." * 100_000 + "a = 1"), "nested"),
    "digits": (scenario(x="9" * 100_000), "digits"),
    "tower": (scenario(x='"9^9^9^9"'), "finite"),
}


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    pytest.importorskip("resource", reason="this platform cannot cap a process")
    folder = tmp_path_factory.mktemp("absurd")
    for name, (text, _) in ABSURD.items():
        (folder / f"{name}.toml").write_text(text)
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "EPIPLAN_DEBUG": ""}
    command = [sys.executable, "-c", CAPPED, *ABSURD]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    if done.returncode == 77:
        pytest.skip("this platform cannot cap memory")
    return {name: (code, said) for name, code, said in map(json.loads, done.stdout.splitlines())}


@pytest.mark.parametrize("name", ABSURD)
def test_an_absurd_scenario_is_refused_under_a_cap_on_memory_and_time(refusals, name):
    assert name in refusals, "the process reached a cap"
    code, said = refusals[name]
    assert code == 2
    assert f"{name}.toml" in said
    assert ABSURD[name][1] in said
    assert len(said) < 500


def load(tmp_path, text):
    (tmp_path / "large.toml").write_text(text)
    return epiplan.load(tmp_path / "large.toml").problem


def test_a_million_steps_load(tmp_path):
    problem = load(tmp_path, scenario("length = 1000\nstep = 0.001"))
    assert problem.clock.length / problem.clock.step == 1_000_000


def test_ten_thousand_states_and_fifty_thousand_decisions_load(tmp_path):
    problem = load(tmp_path, scenario("length = 500", by("a", "b"), control='by = "a"', more=groups(a=100, b=100)))
    (control,) = problem.controls
    assert len(problem.model.state_names) == 10_000
    assert control.size * (control.end - control.start) / control.every == 50_000
