"""No time column is chosen, column shifted, or row or table dropped without evidence and a note."""

import math
from datetime import UTC, timedelta

import pytest

from tests.profiles.files import (
    assert_loads,
    intervals,
    load,
    loads,
    noted,
    plain,
    read,
    refusal,
    table,
)
from tests.profiles.test_spellings import workbook

AMSTERDAM = {"zone": "Europe/Amsterdam", "start": "2024-07-01"}


def on_tab_stops(*cells):
    return "".join(f"{cell}" + "\t" * (2 - len(f"{cell}") // 8) for cell in cells).rstrip("\t")


def renewables(separator="\t", missing=None):
    lines = ["03/13/24\t\t\tHourly Breakdown (MW)" + "\t" * 9]
    lines.append(
        "\t" + on_tab_stops("Hour", "GEOTHERMAL", "BIOGAS", "WIND TOTAL", "SOLAR PV") + "\t" * 4
    )
    for k in range(24):
        lines.append("\t" + on_tab_stops(k + 1, 900, "" if k == missing else 200, load(k), 7))
    lines += ["", "\t\t\tBy resource", "\t" + on_tab_stops("Hour", "RENEWABLES", "NUCLEAR")]
    lines += ["\t" + on_tab_stops(k + 1, 2 * load(k), 5) for k in range(24)]
    return "\n".join(lines).replace("\t", separator)


@pytest.mark.parametrize("missing", [None, 0, 9])
@pytest.mark.parametrize("separator", ["\t", ",", ";"])
def test_padding_shifts_no_column(tmp_path, separator, missing):
    text = renewables(separator, missing)
    reading = read(tmp_path, text, column="WIND TOTAL")
    assert_loads(reading, 24, "2024-01-01")
    assert noted(reading, "pad the columns") and noted(reading, "another table starts on line 29")
    assert_loads(read(tmp_path, text, column="RENEWABLES"), 24, "2024-01-01", times=2)


def test_padding_that_varies_with_the_width_of_a_value(tmp_path):
    rows = (on_tab_stops(k, 10 ** (5 + k % 5), load(k)) for k in range(24))
    text = "\n".join([on_tab_stops("Hour", "Meter", "Load"), *rows])
    assert_loads(read(tmp_path, text), 24, "2024-01-01")


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Hour\tLoad\tWind\t", "\t{a.hour}\t{v}\t7"),
        (",Hour,Load,Wind", "{a.hour},{v},7,"),
        ("Time\t\tLoad\tWind", "2024-01-01 {a:%R}\t{v}\t\t7"),
    ],
)
def test_a_header_that_is_indented_unlike_its_rows(tmp_path, header, form):
    reading = read(tmp_path, table(header, lambda a, b, v: form.format(a=a, v=v), hours=24))
    assert_loads(reading, 24, "2024-01-01")
    assert noted(reading, "paired in order")


def test_a_missing_value_among_spaces_shifts_no_column(tmp_path):
    def row(a, b, v):
        return f"{a:%F %R}  {'' if a.hour == 5 else 30:>8}  {v:>8}"

    text = table(f"{'time':16}  {'wind':>8}  {'load':>8}", row)
    assert_loads(read(tmp_path, text))
    assert "line 7: 2 cells" in refusal(
        tmp_path, text.replace("05:00" + " " * 12, "05:00" + " " * 30)
    )


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (",time,load,forecast", lambda a, b, v: f"7,{a:%F %R},{v},"),
        ("time,,load,forecast", lambda a, b, v: f"{a:%F,%R},{v},"),
        ("time\tload\tforecast\t", lambda a, b, v: f"{a:%F %R}\t{v}\t\t1"),
    ],
)
def test_an_empty_column_is_no_padding(tmp_path, header, row):
    reading = read(tmp_path, table(header, row))
    assert_loads(reading)
    assert reading.column == "load" and reading.forecast is None


@pytest.mark.parametrize("title", ["%B %d, %Y", "%d.%m.%Y"])
@pytest.mark.parametrize("as_workbook", [True, False])
def test_a_header_for_each_day_drops_no_day(tmp_path, title, as_workbook):
    names = [
        f"{zone} {kind} (MWh)" for zone in ("Z1", "Z4", "ISO") for kind in ("MTLF", "ActualLoad")
    ]
    rows = [["LOAD REPORT"], ["Published:", "2024-03-14"]]
    for a, _, v in intervals(hours=72):
        if a.hour == 0:
            rows += [["Market Day", "HourEnding", *names], [a.strftime(title)]]
        pairs = ((share * (v + 8), share * v if a.day == 13 else "") for share in (0.25, 0.75, 1))
        rows.append([f"{a:%F}", a.hour + 1, *(value for pair in pairs for value in pair)])
    text = "\n".join(";".join(map(str, row)) for row in rows)
    reading = read(tmp_path, workbook(Report=rows) if as_workbook else text)
    assert_loads(reading, 24)
    assert reading.forecast - reading.actual == pytest.approx(8)


@pytest.mark.parametrize("between", ["Subtotal,123,", "Meter changed,see log,"])
def test_a_remark_is_no_header(tmp_path, between):
    text = table(
        "time,load,wind", lambda a, b, v: f"{a:%F %R},{v},{5 if a.day > 13 else ''}", hours=72
    )
    reading = read(tmp_path, text.replace("2024-03-14 00", f"{between}\n2024-03-14 00"))
    assert_loads(reading, 72)
    assert noted(reading, "line 26")


@pytest.mark.parametrize("swapped", [False, True])
def test_a_table_that_is_not_read_is_noted_and_can_be_named(tmp_path, swapped):
    hourly = table(
        "DATE,TIME,demand,forecast,usage %",
        lambda a, b, v: f"{a:%F,%R},{2 * v},{2 * v},80",
        hours=24,
    )
    fine = table("Day,Clock,load,pv", lambda a, b, v: f"{a:%F,%R},{v},0", hours=9, minutes=5)
    text = "Peak,When\n3600,16:00\n\n" + (fine + "\n" + hourly if swapped else hourly + "\n" + fine)
    reading = read(tmp_path, text)
    assert_loads(reading, 9)
    assert noted(reading, f"another table starts on line {114 if swapped else 4}")
    assert_loads(read(tmp_path, text, column="demand"), 24, times=2)
    assert "no one column is 'coal'" in refusal(tmp_path, text, column="coal")


def test_a_later_table_does_not_extend_the_first(tmp_path):
    later = table("Date,Wind", lambda a, b, v: f"{a:%F %R},3", start="2024-03-15", hours=24)
    reading = read(tmp_path, plain() + later)
    assert_loads(reading)
    assert noted(reading, "another table starts on line 50")


@pytest.mark.parametrize(
    "form",
    [
        "%Y%m%d:%H%M",
        "%d %m %Y %H:%M",
        "%Y %m %d %H:%M",
        "%Y_%m_%d_%H%M",
        "%Y %m %d %H %M %S",
        "%d %m %y %H:%M",
    ],
)
def test_compact_and_spaced_dates_show_their_gaps(tmp_path, form):
    def row(a, b, v):
        return "" if (a.day, a.hour) == (13, 4) else f"{a.strftime(form)},{v},5.1,{v + 40}"

    reading = read(tmp_path, table("Date/Time,ActivePower,T2m,TheoreticalPower", row, minutes=10))
    assert reading.actual[5:] == pytest.approx(loads(48)[5:])
    assert noted(reading, "from 2024-03-13 04:00 to 2024-03-13 05:00")


def test_hourly_samples_just_past_the_hour_stand_for_it(tmp_path):
    text = table("time,P,H_sun,T2m", lambda a, b, v: f"{a:%Y%m%d:%H}10,{v},3,{v / 100}")
    assert_loads(read(tmp_path, text))
    spread = read(tmp_path, text, stamps="start").actual[1]
    assert spread == pytest.approx((10 * load(0) + 50 * load(1)) / 60)


@pytest.mark.parametrize("name", ["T", "T2m", "Sunshine hours", "Wave period"])
@pytest.mark.parametrize("digits", [None, 2])
def test_a_measurement_is_not_taken_for_the_time(tmp_path, name, digits):
    def row(a, b, v):
        return f"{a:W%V d%u h%H},{v},{round(9 - 4 * math.cos(a.hour / 3.8), digits)}"

    message = refusal(tmp_path, table(f"stamp,load,{name}", row))
    assert "line 2, column 'stamp'" in message and "--step-minutes" not in message
    reading = read(tmp_path, table(f"stamp,load,{name}", row, hours=24))
    assert_loads(reading, 24, "2024-01-01")
    assert noted(reading, "'stamp' are in no known form")


@pytest.mark.parametrize("per_minute", [1, 60])
def test_the_advised_step_keeps_a_gap_in_elapsed_time(tmp_path, per_minute):
    rows = (f"{15 * k * per_minute},{load(k // 4)}" for k in range(96) if k // 4 != 3)
    text = "\n".join(["time,load", *rows])
    assert "--step-minutes" in refusal(tmp_path, text)
    assert read(tmp_path, text, step_minutes=15).actual[4:] == pytest.approx(loads(24)[4:])


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time,local_time", "{utc:%F %R},{a:%F %R}"),
        ("# Units: time in UTC, power in kW\ntime,clock", "{utc:%F %R},{a:%F %R}"),
        ("timestamp,timestamp CEST", "{utc:%F %R},{a:%F %R}"),
        ("Start time UTC,Start time UTC+02:00", "{utc:%F %R},{a:%F %R}"),
        ("date,time,local date,local time", "{utc:%F,%R},{a:%F,%R}"),
        ("date,hour UTC,hour", "{a:%F},{utc:%H},{a:%H}"),
    ],
)
def test_local_time_goes_before_utc(tmp_path, header, form):
    def row(a, b, v):
        return form.format(a=a, utc=a.astimezone(UTC)) + f",{v}"

    reading = read(tmp_path, table(header + ",load", row, **AMSTERDAM))
    assert_loads(reading, 48, "2024-07-01T00:00")
    assert noted(reading, "--time-column")


def test_a_clock_is_read_with_its_own_date(tmp_path):
    text = table(
        "date,time UTC,local time,load",
        lambda a, b, v: f"{a:%F,%R},{a + timedelta(hours=2):%R},{v}",
    )
    assert_loads(read(tmp_path, text))


def test_two_clocks_with_nothing_to_tell_them_apart_need_a_choice(tmp_path):
    text = table(
        "a,b,load", lambda a, b, v: f"{a.astimezone(UTC):%F %R},{a:%F %R},{v}", **AMSTERDAM
    )
    assert "--time-column" in refusal(tmp_path, text)
    assert_loads(read(tmp_path, text, time_column="b"), 48, "2024-07-01T00:00")
    titled = read(tmp_path, "# a in UTC\n" + text, time_column="a", timezone="Europe/Amsterdam")
    assert_loads(titled, 48, "2024-07-01T00:00:00+02:00")


@pytest.mark.parametrize(
    "other", ["Plane of Array (kW/m2)", "GHI kWh/m²", "Spot ($/MWh)", "Intensity (g/kWh)"]
)
def test_a_unit_that_only_holds_a_power_is_no_load(tmp_path, other):
    header = f"time,{other},DC Array Output (W),AC System Output (W)"
    assert_loads(read(tmp_path, table(header, lambda a, b, v: f"{a:%F %R},9,{v + 50},{v}")))


def test_a_typo_in_a_first_row_of_numbers_makes_no_header(tmp_path):
    text = table("month,day,hour,other,load", lambda a, b, v: f"{a:%m,%d,%H},7,{v}")
    assert_loads(read(tmp_path, text.replace(",7,", ",about 7,", 1)), 48, "2023-03-13")
