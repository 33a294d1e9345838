import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epiplan
from epiplan.model import graph
from epiplan.model.evaluate import evaluate
from epiplan.simulation.adjoint import Adjoint
from epiplan.simulation.symbolic import as_function

GROUPED = {
    "groups": {"age": ["young", "old"], "region": ["north", "middle", "south"]},
    "parameters": {
        "a": {"by": "age", "values": [1, 2]},
        "r": {"by": "region", "values": {"south": 30, "north": 10, "middle": 20}},
        "C": {"by": ["age", "age"], "values": [[1, 2], [3, 4]]},
        "X": {"by": ["age", "region"], "values": [[1, 2, 3], [4, 5, 6]]},
        "Y": {"by": ["region", "age"], "values": [[1, 0], [0, 1], [2, 2]]},
    },
}
A, R, C = np.array([1, 2]), np.array([10, 20, 30]), np.array([[1, 2], [3, 4]])
X, Y = np.array([[1, 2, 3], [4, 5, 6]]), np.array([[1, 0], [0, 1], [2, 2]])


def compiled(text, **tables):
    scenario = {"time": {"length": 1}, "compartments": {"x": 1}, "outputs": {"out": text}, **tables}
    return epiplan.load(scenario).problem


def value(text, **tables):
    return evaluate(compiled(text, **tables).model.curves["out"].node)[:, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2 ** -1", 0.5),
        ("1 - 2 - 3", -4),
        ("12 / 3 / 2", 2),
        ("1_000 + .5e1", 1005),
        ("not 1 > 2 and 3 > 2", 1),
        ("0 and 1 or 1", 1),
        ("1 < 2 < 2", 0),
        ("where(0, log(0), min(3, 2, 5))", 2),
        ("cos(pi) + exp(0) + abs(-2) + sqrt(9) + tanh(0)", 5),
    ],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx([expected])


def test_any_identifier_is_a_name_even_a_function_or_a_python_keyword():
    parameters = {"lambda": 2, "β": 3, "duration": 5, "exp": "if", "if": 7}
    assert value("lambda * β * duration * exp * exp(0)", parameters=parameters) == [210]


def test_long_sums_and_long_chains_of_definitions_need_no_deep_recursion():
    assert value(" + ".join(["1"] * 20_000)) == [20_000]
    chain = {f"p{i}": f"p{i + 1} + 1" for i in range(3000)} | {"p3000": 0}
    assert value("p0", parameters=chain) == [3000]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("C @ a", C @ A),
        ("a @ C", A @ C),
        ("C * a", C * A[:, None]),
        ("C @ C", C @ C),
        ("C @ X", C @ X),
        ("X @ C", (X.T @ C).T),
        ("X @ r", X @ R),
        ("a @ X", A @ X),
        ("a @ a", A @ A),
        ("X + Y", X + Y.T),
        ("a * r", np.outer(A, R)),
        ("sum(X, age)", X.sum(axis=0)),
        ("sum(X)", X.sum()),
        ("X['old']", X[1]),
        ("X['south', 'old']", X[1, 2]),
        ("max(r) - min(r)", 20),
        ("spectral_radius(C)", (5 + math.sqrt(33)) / 2),
    ],
)
def test_groups_follow_linear_algebra(text, expected):
    assert value(text, **GROUPED) == pytest.approx(np.ravel(expected))


LEAVES = st.sampled_from(["S", "u", "a", "t", "0.7", "sum(S)", "S['old']", "(C @ S)", "(S @ (C * u))", "max(S)"])
FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / (2 + sin({})))", "min({}, 1.3 * {})", "where({} > 0.61, {}, u)"]
FORMS += ["(tanh({}) * abs({}))", "(2 + cos({}))^tanh({})", "(sqrt(1 + {}^2) + log(2 + tanh({})))"]
FORMS += ["spectral_radius(C * exp(tanh({} - {})))"]
TEXTS = st.recursive(LEAVES, lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner), max_leaves=6)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(TEXTS)
def test_numpy_and_casadi_agree_on_values_and_derivatives(text):
    tables = {**GROUPED, "compartments": {"S": {"by": "age", "initial": 1}}, "controls": {"u": {}}}
    problem = compiled(f"{text} + S * u", **tables)
    node = problem.model.curves["out"].node
    inputs = {
        "x": [[0.31], [0.83]],
        "u": [[0.47]],
        "p": np.empty((0, 1)),
        "w": problem.model.held.at(0.2),
        "t": [[0.2]],
    }
    inputs = {kind: np.array(values) for kind, values in inputs.items()}
    function = as_function(problem, [node])
    assert evaluate(node, **inputs) == pytest.approx(function(*inputs.values()).full())
    by_x, by_u, *_ = function.jacobian()(*inputs.values(), 0)
    found = Adjoint([node], 2, 1).at(**inputs)(0, np.eye(node.size))
    assert pytest.approx(np.hstack([by_x.full(), by_u.full()]), abs=1e-7) == found.T


def test_substitution_replaces_an_input():
    node = graph.leaf("p", 1) * graph.leaf("x")
    (fixed,) = graph.substitute([node], p=graph.constant([2, 3]))
    assert evaluate(fixed, x=np.array([[5.0]])) == [[15]]
