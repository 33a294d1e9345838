"""Published models, against libRoadRunner 2.12 at a relative tolerance of 1e-10."""

import tomllib

import pytest

import epiplan

AT_60 = {
    "Bertozzi2020": {"Infected": 0.131476, "Susceptible": 0.773313},
    "Giordano2020": {"Diagnosed": 8.55424e-4, "Threatened": 2.11415e-4, "Extinct": 4.01168e-5},
    "Hou2020": {"Infected": 4_458_710, "Susceptible": 62_547.0},
    "Ndairou2020": {"Fatalities": 3_502.96, "Hospitalised": 2.02538},
    "Roda2020": {"Infected": 3_565.88, "Confirmed": 1_949_110},
}


@pytest.fixture
def imported(public_data):
    return lambda name: tomllib.loads(epiplan.import_sbml(public_data / "sbml" / f"{name}.xml", length=60))


@pytest.mark.filterwarnings("ignore:The event 'Peak_time")
@pytest.mark.parametrize("name", AT_60)
def test_values_at_day_60_agree_to_six_digits(imported, name):
    series = epiplan.simulate(imported(name)).series
    assert {key: float(f"{series[key][-1]:.6g}") for key in AT_60[name]} == AT_60[name]


def test_the_scenario_reads_like_one_written_by_hand(imported):
    scenario = imported("Giordano2020")
    assert scenario["flows"]["Infected -> Healed"] == "lambda * Infected"
    assert scenario["parameters"]["beta"] == {"steps": [[0, 0.011], [4, 0.0057], [22, 0.005]]}
    assert "BIOMD0000000955" in scenario["notes"]


def test_a_boundary_species_is_a_parameter(imported):
    assert imported("Hou2020")["parameters"]["Total_Population"] == 11_081_000


def test_a_lockdown_that_is_switched_off_can_be_switched_on(imported):
    with pytest.warns(UserWarning, match="Peak_time_record_start.*affects no rate"):
        scenario = imported("Bertozzi2020")
    scenario["outputs"] = {"R0": "Ro"}
    series = epiplan.simulate(epiplan.load(scenario, set={"Trigger_Lockdown": 1, "time.length": 100})).series
    assert [series["R0"][day] for day in (26, 27, 65, 66)] == [2.7, 1.35, 1.35, 2.7]
