"""Extracts of published files give the values that their sources report."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from epiplan.io import Layout, Series, Source, read_matrix, read_series, read_vector

EXTRACTS = Path(__file__).parent / "extracts"


def extract(name: str) -> Source:
    return Source(name, (EXTRACTS / name).read_bytes())


def by_date(series: Series) -> dict[str, float]:
    return dict(zip(map(str, series.times), series.values.tolist(), strict=True))


def test_row_numbers_are_not_the_time() -> None:
    in_bed = by_date(read_series(extract("school.csv"), "in_bed", Layout()))
    assert (in_bed["1978-01-27"], sum(in_bed.values())) == (298, 1559)


def test_times_of_day_are_ignored() -> None:
    assert by_date(read_series(extract("italy.csv"), "terapia_intensiva", Layout()))["2020-04-03"] == 4068
    deaths = by_date(read_series(extract("italy.csv"), "deceduti", Layout()))
    assert deaths["2020-06-24"] - deaths["2020-06-23"] == -31


def test_two_date_formats_in_one_column() -> None:
    series = read_series(extract("france.csv"), "hosp", Layout(where={"sexe": 0}, sum=True))
    assert by_date(series) == {"2020-03-24": 10176, "2020-04-14": 32131, "2020-06-28": 8727}
    assert any("two ways" in doubt for doubt in series.doubts)
    assert not any("twice" in doubt for doubt in series.doubts)


def test_a_sum_that_includes_totals_is_doubted() -> None:
    series = read_series(extract("france.csv"), "hosp", Layout(sum=True))
    assert by_date(series)["2020-04-14"] == 63942
    assert any("'0' in 'sexe'" in doubt and "twice" in doubt for doubt in series.doubts)


def test_dates_as_column_names() -> None:
    cases = by_date(read_series(extract("jhu.csv"), None, Layout(where={"Province_State": "Washington"}, sum=True)))
    assert [cases[f"2020-03-{day}"] for day in (14, 15, 22, 23)] == [642, 603, 2221 - 224, 2221]


def test_files_without_labels_keep_their_order() -> None:
    ages = [str(5 * group) for group in range(18)]  # some equal the file's row numbers by chance
    people = read_vector(extract("ages.csv"), 2, [ages], Layout())
    contacts = read_matrix(extract("contacts.csv"), ages, ages, Layout())
    assert people.sum() == 7_614_893
    assert (contacts[0, 1], contacts[1, 0]) == pytest.approx((1.321981, 1.351371), abs=1e-6)
    np.testing.assert_allclose(people[:, None] * contacts, (people[:, None] * contacts).T, rtol=1e-4)


def test_text_files_need_no_heavy_library() -> None:
    script = (
        "import sys; from epiplan.io import *;"
        "read_series(Source('a.csv', b'date,n\\n2020-03-01,1'), 'n', Layout());"
        "print({'pandas', 'python_calamine', 'epiweeks'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
