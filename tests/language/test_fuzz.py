"""Any input gives a result or a located error."""

import copy
import datetime as dt

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import epiplan

QUICK = settings(derandomize=True, max_examples=300, deadline=None, suppress_health_check=list(HealthCheck))
PIECES = [
    *"+-*/^@()[],<>= .'\"_%é²“\0\n",
    "S",
    "I",
    "u",
    "t",
    "1e400",
    "0",
    "2.5",
    "and",
    "not",
    "where(",
    "sum(",
    "peak(",
]
VALUES = st.recursive(
    st.sampled_from(
        [0, -1, 1, 0.5, 1e300, -1e300, 1e-300, 10**400, float("nan"), True, False, "", "u", "I", "t", "x.csv"]
    )
    | st.sampled_from([dt.date(2020, 1, 1), dt.date.max, dt.datetime(2020, 1, 1, 3), dt.time(3), "2020-13-01", "age"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["by", "values", "steps", "file", "min", "max", "rule", "until", "x"]), inner, max_size=3
        )
    ),
    max_leaves=5,
)
EXAMPLES = ["flatten", "washington", "washington-actual", "flatten-trigger", "flatten-levels", "ages"]
DOCUMENTS = {name: epiplan.load(name).to_dict() for name in EXAMPLES}


def assert_loads_or_points(source):
    try:
        assert epiplan.load(source).problem.clock.length > 0
    except epiplan.InputError as error:
        assert error.place and error.place.file


def paths(value, path=()):
    children = value.items() if isinstance(value, dict) else enumerate(value[:3]) if isinstance(value, list) else ()
    return [each for key, child in children for each in [(*path, key), *paths(child, (*path, key))]]


@QUICK
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=12))
def test_any_expression(text):
    assert_loads_or_points({**DOCUMENTS["flatten"], "outputs": {"anything": text}})


@QUICK
@given(st.sampled_from(EXAMPLES), st.integers(0, 10_000), VALUES)
def test_any_value_at_any_key(name, position, value):
    table = document = copy.deepcopy(DOCUMENTS[name])
    *outer, last = paths(document)[position % len(paths(document))]
    for key in outer:
        table = table[key]
    table[last] = value
    assert_loads_or_points(document)


@QUICK
@given(st.integers(0, 10_000), st.integers(0, 12), st.binary(max_size=4))
def test_any_damage_to_a_file(tmp_path, position, dropped, inserted):
    text = epiplan.examples("washington").encode()
    position %= len(text)
    (tmp_path / "s.toml").write_bytes(text[:position] + inserted + text[position + dropped :])
    assert_loads_or_points(tmp_path / "s.toml")
