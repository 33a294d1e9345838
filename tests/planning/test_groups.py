import numpy as np
import pytest
from reference import replay

import epiplan
from epiplan.optimize.nlp.options import OPTIONS

CONTACTS = np.array([[0.5, 0.1, 0.05], [0.15, 0.3, 0.05], [0.1, 0.1, 0.15]])


def towns(labels=("a", "b", "c"), contacts=CONTACTS, **tables):
    rows = {i: dict(zip("abc", row.tolist(), strict=True)) for i, row in zip("abc", contacts, strict=True)}
    return {
        "time": {"length": 84},
        "groups": {"town": list(labels)},
        "parameters": {"C": {"by": ["town", "town"], "values": rows}},
        "compartments": {"S": {"by": "town", "initial": 0.99}, "I": {"by": "town", "initial": 0.01}},
        "flows": {"S -> I": "(1 - u) * S * (C @ I)", "I ->": "I / 4"},
        "controls": {"u": {"by": "town", "max": 0.5, "every": 7}},
        "objective": {"minimize": "integral(sum(u + u^2)) / 3"},
        "limits": {"capacity": "I <= 0.1"},
        **tables,
    }


def test_identical_groups_give_the_ungrouped_plan():
    grouped = epiplan.plan(towns(contacts=np.full((3, 3), 0.5 / 3)))
    single = epiplan.plan(
        epiplan.load("flatten", set={"controls.u.every": 7, "objective.minimize": "integral(u + u^2)"})
    )
    assert grouped.objective == pytest.approx(single.objective, rel=1e-3)
    assert grouped.uniform["objective"] == pytest.approx(single.objective, rel=1e-3)


def test_reordering_labels_changes_nothing_and_the_plan_holds_in_each_group():
    result, reordered = epiplan.plan(towns()), epiplan.plan(towns("cab"))
    assert reordered.objective == pytest.approx(result.objective, rel=1e-5)
    assert reordered.series["I[b]"][:85] == pytest.approx(result.series["I[b]"][:85], abs=1e-4)
    assert result.uniform["objective"] > 1.05 * result.objective

    def rates(t, x, u):
        infections = (1 - np.array(u)) * x[:3] * (CONTACTS @ x[3:])
        return np.append(-infections, infections - x[3:] / 4)

    peaks = replay(rates, [0.99] * 3 + [0.01] * 3, result.controls)[1][3:].max(axis=1)
    assert peaks.max() <= 0.1 * (1 + 1e-6)
    assert peaks == pytest.approx([result.limits[f"capacity[{town}]"]["worst"] for town in "abc"], rel=1e-6)


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"objective": {"minimize": "peak(sum(I))"}, "limits": {"budget": "integral(sum(u)) <= 15"}},
        {"time": {"length": 84, "step": 1}, "controls": {"u": {"by": "town", "every": 7, "max_change": 0.2}}},
        {"limits": {"capacity": "sum(I) <= 0.05"}},
    ],
)
def test_both_solvers_agree(monkeypatch, tables):
    by_shooting = epiplan.plan(towns(**tables))
    monkeypatch.setattr(OPTIONS, "shooting_states", 0)
    by_adjoints = epiplan.plan(towns(**tables))
    assert by_adjoints.status == by_shooting.status
    if by_shooting.status == "ok":
        assert by_adjoints.objective == pytest.approx(by_shooting.objective, rel=2e-3)
    else:
        assert by_adjoints.limits["capacity"]["worst"] == pytest.approx(
            by_shooting.limits["capacity"]["worst"], rel=1e-3
        )


def test_two_groupings_name_their_entries_and_pool_into_a_compartment_without_groups():
    scenario = {
        "time": {"length": 1},
        "groups": {"age": ["young", "65+"], "region": ["north", "south"]},
        "compartments": {"S": {"by": ["age", "region"], "initial": [[1, 2], [3, 4]]}, "D": 0},
        "flows": {"S -> D": "S"},
    }
    series = epiplan.simulate(scenario).series
    assert series["S[65+,north]"][-1] == pytest.approx(3 / np.e)
    assert series["D"][-1] == pytest.approx(10 * (1 - 1 / np.e))


def test_ages_is_within_half_a_percent_of_the_best_known():
    result = epiplan.plan("ages")
    assert result.status == "ok"
    assert result.objective == pytest.approx(24.26, rel=5e-3)
    assert result.uniform["objective"] > result.objective
