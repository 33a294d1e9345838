"""In `clock`, x at the end is the integral of k over 10 days."""

import pytest
from pytest import approx

from epiplan import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    "trigger",
    ["time >= 4", "time > 4", "4 < time", "time == 4", "time - 1 >= 3", "2 * time / 4 > 2", "time >= 4 && time < 5",
     "!(time < 4)", "xor(time > 4, time > 6)", "5 - time < 1"],
)  # fmt: skip
def test_ways_to_say_day_4(clock, trigger):
    clock.event(trigger, {"k": "3"})
    assert clock.scenario()["parameters"]["k"] == {"steps": [[0, 1], [4, 3]]}


def test_the_moment_stays_a_parameter(clock):
    clock.parameters(lockdown=4, now=None)
    clock.rule("now", "time")
    clock.event("now >= lockdown", {"k": "0"}, delay="1")
    assert clock.at_10(lockdown=6)["x"] == approx(7)


def test_an_event_happens_each_time_its_trigger_turns_true(clock):
    clock.event("(time > 1 && time < 2) || time > 5", {"k": "2 * k"})
    clock.event("time > 8", {"k": "k + time"})
    assert clock.at_10()["x"] == approx(1 + 2 * 4 + 4 * 3 + 12 * 2)


def test_a_trigger_that_is_true_from_the_start(clock):
    clock.event("time >= 0", {"k": "5"})
    clock.event("time >= 0", {"k": "k + 1"}, InitialValue=False)
    clock.initially("x", "100 * k")
    with pytest.warns(UserWarning, match="'e1'.*never happens"):
        assert clock.at_10()["x"] == approx(100 + 20)


def test_assignments_of_one_event_are_simultaneous(clock):
    clock.parameters(other=7)
    clock.event("time > 2 && time < 3 || time > 5", {"k": "other", "other": "k"})
    assert clock.at_10()["x"] == approx(2 + 7 * 3 + 5)


@pytest.mark.parametrize(("at_trigger", "last"), [(True, 10), (False, 20)])
def test_values_are_from_the_trigger_or_from_the_end_of_the_delay(clock, at_trigger, last):
    clock.event("time > 2", {"k": "10 * k"}, delay="4", at_trigger=at_trigger)
    clock.event("time > 4", {"k": "2"})
    assert clock.at_10()["x"] == approx(4 + 2 * 2 + 4 * last)


def test_priority_orders_simultaneous_events(clock):
    clock.event("time > 5", {"k": "k + 1"}, priority="1", at_trigger=False)
    clock.event("time > 5", {"k": "k * 10"}, priority="2", at_trigger=False)
    assert clock.at_10()["x"] == approx(5 + 5 * 11)


def test_an_event_that_does_not_persist_is_called_off(clock):
    clock.event("time > 1 && time < 2 || time > 5", {"k": "0"}, delay="3", Persistent=False)
    assert clock.at_10()["x"] == approx(8)


def test_an_event_may_resize_a_compartment(newest):
    newest.species("A", InitialConcentration=6)
    newest.event("time > 5", {"c": "3"})
    assert newest.at_10()["A"] == approx(2)


def test_an_event_that_affects_no_rate_is_dropped(clock):
    clock.parameters(seen=0)
    clock.event("x > 3", {"seen": "floor(time)"})
    with pytest.warns(UserWarning, match="'e1'.*affects no rate.*seen"):
        assert clock.at_10()["x"] == approx(10)


def test_an_event_that_reaches_a_rate_through_another_is_not_dropped(clock):
    clock.parameters(seen=0)
    clock.event("x > 3", {"seen": "1"})
    clock.event("time > 5", {"k": "seen"})
    with pytest.raises(InputError, match="event 'e1'"):
        clock.text()


@pytest.mark.parametrize(
    ("trigger", "sets", "words"),
    [
        ("x > 3", {"k": "0"}, "trigger depends on x"),
        ("time > k", {"k": "k + 7"}, "trigger depends on k"),
        ("sin(time) > 0", {"k": "0"}, r"trigger on sin\(t\)"),
        ("time > 3", {"x": "0"}, "makes x jump"),
        ("time > 3", {"k": "x"}, "sets k from x"),
    ],
)
def test_other_events_are_refused_by_name(clock, trigger, sets, words):
    clock.event(trigger, sets)
    with pytest.raises(InputError, match=rf"model.xml:\d+: event 'e1': .*{words}"):
        clock.text()


@pytest.mark.parametrize("formula", ["x + 100", "50 * k + x + 50"])
def test_an_event_that_adds_to_a_species_becomes_an_addition(clock, formula):
    clock.event("time >= 4", {"x": formula})
    clock.event("time >= 6", {"x": "x + 7"})
    assert [moment for moment, _ in clock.scenario()["compartments"]["x"]["add"]] == [4, 6]
    assert clock.at_10()["x"] == approx(10 + 100 + 7)
