"""Exports with a second clock, several forecasts, a historian's states or remarks at the side."""

import io
from datetime import timedelta

import openpyxl
import pytest

from rvsim.inputs.files import read_text
from tests.profiles.files import assert_loads, intervals, loads, noted, read, refusal, table


@pytest.mark.parametrize("options", [{}, {"time_column": "local_time"}])
@pytest.mark.parametrize(
    ("header", "utc"),
    [
        ("# time in UTC\ntime,local_time,load", "%F %R"),
        ("utc_time,local_time,load", "%F %R"),
        ("timestamp,local_time,load", "%FT%TZ"),
    ],
)
def test_whole_utc_days_beside_a_clock_one_hour_ahead(tmp_path, header, utc, options):
    text = table(header, lambda a, b, v: f"{a:{utc}},{a + timedelta(hours=1):%F %R},{v}")
    assert_loads(read(tmp_path, text, **options), start="2024-03-13T01:00")


@pytest.mark.parametrize(
    "name",
    [
        "Day-ahead 6PM forecast",
        "Day-ahead 11 AM forecast",
        "Day-ahead forecast (18:00)",
        "Day-ahead TSO forecast",
        "Forecast D-1 18h",
    ],
)
@pytest.mark.parametrize("other", ["Most recent forecast", "Year-ahead forecast"])
def test_the_day_ahead_forecast_goes_first(tmp_path, name, other):
    header = f"Datetime;Total Load;{other};{name};Week-ahead forecast"
    reading = read(tmp_path, table(header, lambda a, b, v: f"{a:%F %R};{v};{v};{v + 9};{v - 50}"))
    assert reading.forecast_column == name
    assert reading.forecast == pytest.approx([v + 9 for v in loads(48)])


@pytest.mark.parametrize("hour", [0, 6])
@pytest.mark.parametrize(
    "state", ["I/O Timeout", "Bad", "Pt Created", "Störung", "[-11059] No Good Data"]
)
def test_a_historians_state_is_a_gap(tmp_path, state, hour):
    def row(a, b, v):
        return f"{a:%d-%b-%y %T},{state if (a.day, a.hour) == (13, hour) else v}"

    reading, expected = read(tmp_path, table("Timestamp,T1.MW", row)), loads(48)
    expected[hour] = (expected[5] + expected[7]) / 2 if hour else expected[1]
    assert reading.actual == pytest.approx(expected) and noted(reading, repr(state))


def test_a_mistyped_number_is_no_gap(tmp_path):
    text = table("time,load", lambda a, b, v: f"{a:%F %R},{'9O5' if a.hour == 6 else v}")
    assert "line 8" in refusal(tmp_path, text)


@pytest.mark.parametrize(
    "remarks",
    [
        {"H20": "Checked"},
        {"C2": "Estimated"},
        {"E1": "Checked"},
        {"E1": "Remarks", "E2": "Checked", "G9": "Twice"},
        {"E1": "Peak", "F1": 1400.5, "E2": "Mean", "F2": 1100},
        {"E3": "Peak", "F3": 1400.5, "E4": "Exported", "F4": "2024-06-20 08:15"},
        {"E1": "Exported", "F1": "2024-06-20 08:15"},
        {"E49": "Checked,\nand sent", "E52": "Signed"},
    ],
    ids=str,
)
def test_remarks_beside_a_table(tmp_path, remarks):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Time", "Demand (MW)"])
    for start, _, value in intervals():
        book.active.append([start.replace(tzinfo=None), value])
    for cell, remark in remarks.items():
        book.active[cell] = remark
    book.save(saved)
    assert_loads(read(tmp_path, saved.getvalue()))


NAMES = {
    "cp1252": ["Süd", "Größe", "Prévision J-1", "°C", "€/MWh", "Málaga", "Tromsø", "São João"],
    "cp1250": ["Obciążenie", "Zatížení sítě"],
    "cp1251": ["Нагрузка", "Москва", "ПС Южная"],
    "gbk": ["负荷", "北京变电站", "1号主变"],
    "cp932": ["需要", "負荷", "新宿変電所"],
    "cp949": ["전력수요"],
    **{f"utf-{form}": ["Süd", "上海 €", "x"] for form in ("8", "16", "16-le", "16-be", "32-le")},
}


@pytest.mark.parametrize("encoding", NAMES)
def test_one_name_among_many_numbers_shows_the_encoding(tmp_path, encoding):
    numbers = "% the data of each bus\n" + "1, 2.5, 300\n" * 30_000
    for name in NAMES[encoding]:
        for text in (f"time,{name}\n{numbers}", f"{numbers}name = '{name}'\n"):
            (tmp_path / "a").write_bytes(text.encode(encoding) + bytes(64))
            assert read_text(tmp_path / "a", 5).replace(numbers, "") == text.replace(numbers, "")
