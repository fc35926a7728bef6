"""Gaps, ambiguities and mistakes: each is settled and reported, or refused with its place."""

import random
from datetime import datetime, timedelta

import numpy as np
import pytest

from rvsim.errors import InputError
from tests.profiles.files import assert_loads, load, loads, noted, plain, read, refusal, table


def without(text, first, count, instead=None):
    header, *rows = text.splitlines()
    kept = [row.split(",")[0] + f",{instead}" for row in rows[first : first + count]]
    rows[first : first + count] = [] if instead is None else kept
    return "\n".join([header, *rows])


@pytest.mark.parametrize("instead", [None, "", "N/A", "-", "n/e", "-9999"])
def test_a_short_gap_is_filled_on_a_line_and_reported(tmp_path, instead):
    reading = read(tmp_path, without(plain(), 10, 2, instead))
    expected = loads(48)
    expected[9:13] = np.linspace(load(9), load(12), 4)
    assert reading.actual == pytest.approx(expected)
    assert noted(reading, "from 2024-03-13 10:00 to 2024-03-13 12:00")


@pytest.mark.parametrize("instead", [None, ""])
def test_a_long_gap_is_refused_with_its_times(tmp_path, instead):
    text = without(plain(minutes=15), 40, 24, instead)
    message = refusal(tmp_path, text)
    assert "from 2024-03-13 10:00 to 2024-03-13 16:00" in message and "--max-gap-hours" in message
    assert len(read(tmp_path, text, max_gap_hours=6).times) == 48


def test_an_hour_missing_on_an_ordinary_night_is_no_clock_change(tmp_path):
    reading = read(tmp_path, without(plain(start="2024-03-16"), 26, 1))
    assert len(reading.times) == 48 and noted(reading, "filled")


@pytest.mark.parametrize("value", ["", "0"])
def test_the_hour_that_the_clock_skips_may_have_a_row(tmp_path, value):
    text = plain(47, start="2024-03-30", zone="Europe/Paris")
    text = text.replace("2024-03-31 03", f"2024-03-31 02:00,{value}\n2024-03-31 03")
    assert_loads(read(tmp_path, text), 47, "2024-03-30")


def test_empty_rows_at_the_end_are_filled_if_few_and_else_left_out(tmp_path):
    few, many = (read(tmp_path, without(plain(), 48 - n, n, "")) for n in (1, 12))
    assert few.actual.tolist() == [*loads(47), load(46)] and noted(few, "filled")
    assert many.actual.tolist() == loads(36) and noted(many, "left out")


def test_a_closing_midnight_makes_no_hour(tmp_path):
    reading = read(tmp_path, plain(minutes=15) + "2024-03-15 00:00,900\n")
    assert_loads(reading)
    assert noted(reading, "only 15 minutes")


def test_a_column_coarser_than_its_rows_has_no_gaps(tmp_path):
    text = table(
        "time,load", lambda a, b, v: f"{a:%F %R},{v}\n{a:%F %H}:{a.minute + 15},", minutes=30
    )
    reading = read(tmp_path, text)
    assert_loads(reading)
    assert reading.step_minutes == (30,) and not noted(reading, "filled")


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("unit", ["MW", "MWh"])
def test_changes_of_step_against_a_mean_by_the_minute(tmp_path, seed, unit):
    chance, start, by_minute, rows = random.Random(seed), datetime(2024, 5, 13), [], []
    for step in chance.choices([5, 10, 15, 30, 60], k=4):
        for _ in range(chance.randint(3, 6) * 60 // step):
            mw, time = chance.uniform(500, 900), start + timedelta(minutes=len(by_minute))
            rows.append(f"{time},{mw * step / 60 if unit == 'MWh' else mw}")
            by_minute += [mw] * step
    reading = read(tmp_path, "\n".join([f"time,load [{unit}]", *rows]))
    assert reading.actual == pytest.approx(np.reshape(by_minute, (-1, 60)).mean(1))


def test_a_stray_row_counts_for_its_own_minutes(tmp_path):
    rows = [f"2024-05-13 00:{minute:02},100" for minute in range(0, 60, 5)]
    reading = read(tmp_path, "\n".join(["time,load", *rows, "2024-05-13 00:07,700"]))
    assert reading.actual == pytest.approx([(57 * 100 + 3 * 700) / 60])


def test_day_or_month_first(tmp_path):
    def text(hours):
        return table(
            "t,load", lambda a, b, v: f"{a:%m/%d/%Y %R},{v}", start="2024-02-01", hours=hours
        )

    assert "--date-order" in refusal(tmp_path, text(24))
    assert_loads(read(tmp_path, text(24), date_order="mdy"), 24, "2024-02-01")
    assert_loads(read(tmp_path, text(24), date_order="dmy"), 24, "2024-01-02")
    reading = read(tmp_path, text(48))  # only one order has the days run on
    assert_loads(reading, 48, "2024-02-01")
    assert noted(reading, "--date-order")


@pytest.mark.parametrize(("separator", "values"), [(";", "1.012 1.040"), (",", "987 1.012")])
def test_decimal_or_thousands_mark(tmp_path, separator, values):
    rows = (f"2024-03-13 0{k}:00{separator}{value}" for k, value in enumerate(values.split()))
    text = "\n".join([f"time{separator}load", *rows])
    assert "--decimal" in refusal(tmp_path, text)
    assert read(tmp_path, text, decimal=",").peak == int(values.split()[1].replace(".", ""))


@pytest.mark.parametrize("names", ["north,south", "load A,load B", "zone 1,zone 2"])
def test_which_column(tmp_path, names):
    text = table(f"time,{names}", lambda a, b, v: f"{a:%F %R},{v},{2 * v}")
    first, second = names.split(",")
    assert all(word in refusal(tmp_path, text) for word in ("--column", first, second))
    assert_loads(read(tmp_path, text, column=second.upper()), times=2)
    assert_loads(read(tmp_path, text, column=[first, second]), times=3)
    assert f"did you mean {first!r}" in refusal(tmp_path, text, column=first + "x")


def test_a_forecast_of_something_else_is_not_taken(tmp_path):
    text = table("time,load,wind,wind forecast", lambda a, b, v: f"{a:%F %R},{v},{v},{v + 1}")
    assert read(tmp_path, text).forecast is None
    assert read(tmp_path, text, column="wind").forecast_column == "wind forecast"


def test_a_broken_forecast_matters_only_if_it_was_asked_for(tmp_path):
    text = table("time,load,forecast", lambda a, b, v: f"{a:%F %R},{v},{v if a.hour < 9 else ''}")
    assert noted(read(tmp_path, text), "no forecast is used")
    assert "no values from 2024-03-13 09:00" in refusal(tmp_path, text, forecast_column="forecast")


def test_time_columns_that_disagree_need_a_choice(tmp_path):
    text = table("a,b,load", lambda a, b, v: f"{a - timedelta(days=7):%F %R},{a:%F %R},{v}")
    assert "--time-column" in refusal(tmp_path, text)
    assert_loads(read(tmp_path, text, time_column="b"))


def test_stamps_and_timezone_options(tmp_path):
    assert read(tmp_path, plain(), stamps="end").times[0] == "2024-03-12T23:00:00"
    assert read(tmp_path, plain(), timezone="Asia/Tokyo").times[0] == "2024-03-13T00:00:00+09:00"
    utc = plain().replace("time", "time (UTC)")
    assert read(tmp_path, utc, timezone="Asia/Tokyo").times[0] == "2024-03-13T09:00:00+09:00"


def test_a_clock_change_of_an_uncommon_zone_needs_the_zone(tmp_path):
    text = plain(49, start="2024-10-31", zone="Africa/Cairo")
    assert "--timezone" in refusal(tmp_path, text)
    assert_loads(read(tmp_path, text, timezone="Africa/Cairo"), 49, "2024-10-31T00:00")


def test_rows_that_are_only_counted_need_their_step(tmp_path):
    text = table("load", lambda a, b, v: f"{v}", hours=24, minutes=15)
    assert "--step-minutes" in refusal(tmp_path, text)
    assert_loads(read(tmp_path, text, step_minutes=15), 24, "2024-01-01")


@pytest.mark.parametrize("row", [0, 10, 47])
@pytest.mark.parametrize(
    ("wrong", "said"),
    [
        ("{time},12x4", "not a number"),
        ("{time},1e999", "not a number"),
        ('{time},"912,5"', "not a number"),
        ("{time},912,5", "3 cells under a header of 2"),
        ("2024-02-30 10:00,900", "not a time"),
        ("2024-03-13 25:00,900", "not a time"),
        ("2024-03-1310:00x,900", "not a time"),
    ],
)
def test_a_typo_is_refused_with_its_line(tmp_path, row, wrong, said):
    lines = plain().splitlines()
    lines[row + 1] = wrong.format(time=lines[row + 1][:16])
    message = refusal(tmp_path, "\n".join(lines))
    assert f"line {row + 2}" in message and said in message


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "no rows"),
        ("time,load\n", "no rows"),
        ("<html><body><table>1</table>", "not a table"),
        (b"\x89PNG\0\0\0\rIHDR\0\0\1", "not a text file"),
        (b"PK\x03\x04 and no more", "not a whole workbook"),
        (plain() + "2024-03-13 05:00,1\n", "lines 7 and 50"),
        (plain().replace("05:00,", '05:00,"', 1), "line 7: a quotation mark"),
        (plain().replace("load", "price"), "which column"),
        ("date,load\n2024-03-13,5\n2024-03-14,6\n2024-03-15,7\n", "days without times"),
        ("t,load\n2024-03-13 00:00,5\n2024-03-13 06:00,6\n2024-03-13 12:00,7\n", "6 hours apart"),
        (table("t,load", lambda a, b, v: f"{a:%F %R},0"), "no value is above zero"),
        (table("t,load", lambda a, b, v: f"{a:%F %I:%M},{v}"), "two different values"),
        (table("t,load", lambda a, b, v: f"{a:%m/%d %R},{v}", hours=24), "not in a known form"),
        (table("t,forecast,load", lambda a, b, v: f"{a:%F %R},{v},N/A"), "holds no values"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_cannot_be_read(tmp_path, text, said):
    assert said in refusal(tmp_path, text)


@pytest.mark.parametrize(("value", "said"), [(0, "zero or less"), (99_000, "leaps to 99000")])
def test_values_that_look_wrong_are_pointed_out(tmp_path, value, said):
    assert noted(read(tmp_path, without(plain(), 10, 1, value)), said)


def test_damage_gives_a_reading_or_a_refusal_and_never_a_crash(tmp_path):
    chance, outcomes = random.Random(0), set()
    for _ in range(300):
        text = list(plain(6, minutes=30))
        for _ in range(chance.randint(1, 6)):
            text[chance.randrange(len(text))] = chance.choice([*'09,;:-." \n\teé', ""])
        try:
            outcomes.add(bool(np.isfinite(read(tmp_path, "".join(text)).actual).all()))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
