"""Operators' layouts, with made-up values, on an ordinary day and across both clock changes."""

from collections import Counter
from datetime import UTC, timedelta

import pytest

from tests.profiles.files import HOUR, assert_loads, by_day, intervals, read, refusal, table

AMERICA = [("2024-06-13", 72), ("2024-03-09", 71), ("2024-11-02", 73)]
EUROPE = [("2024-06-13", 72), ("2024-03-30", 71), ("2024-10-26", 73)]
LAYOUTS = []


def layout(zone, minutes=60, days=None, **options):
    def register(write):
        for start, hours in days or (AMERICA if zone.startswith("America") else EUROPE):
            when = {"start": start, "hours": hours, "minutes": minutes, "zone": zone}
            LAYOUTS.append(pytest.param(write, when, options, id=f"{write.__name__}-{start}"))
        return write

    return register


def american(time):
    return f"{time.month}/{time.day}/{time.year} {time.hour % 12 or 12}:{time:%M:%S %p}"


def numbered(when):
    for day, values in by_day(**when).items():
        for period, value in enumerate(values, 1):
            yield day, period, value


def newest_first(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *reversed(rows)])


@layout("America/New_York")
def pjm(when):
    def rows(a, b, v):
        times = f"{american(a.astimezone(UTC))},{american(a)}"
        zones = (("AE", v / 4), ("DOM", 3 * v / 4), ("RTO", v))
        return "\n".join(f"{times},RFC,{zone},{zone},{mw},True" for zone, mw in zones)

    header = "datetime_beginning_utc,datetime_beginning_ept,nerc_region,zone,load_area,mw"
    return table(header + ",is_verified", rows, **when)


@layout("America/New_York")
def hour_ending_without_saying_so(when):
    return table("Datetime,PJME_MW", lambda a, b, v: f"{a + HOUR:%Y-%m-%d %H:%M:%S},{v}", **when)


@layout("America/Chicago")
def ercot(when):
    def row(a, b, v):
        time = f"{a:%m/%d/%Y} {a.hour + 1:02}:00{' DST' * a.fold}"
        return f'{time},{v / 2},{v / 4},{v / 4},"{v:,.2f}"'

    return table("Hour Ending,COAST,EAST,WEST,ERCOT", row, **when)


@layout("America/Chicago")
def ercot_by_day(when):
    def row(a, b, v):
        return f"{a:%m/%d/%Y},{a.hour + 1:02}:00,{v / 4},{3 * v / 4},{v},{'NY'[a.fold]}"

    return table("OperDay,HourEnding,COAST,EAST,TOTAL,DSTFlag", row, **when)


@layout("America/Chicago", 15)
def hour_and_interval(when):
    def row(a, b, v):
        return f"{a:%m/%d/%Y},{a.hour + 1},{a.minute // 15 + 1},{'NY'[a.fold]},{v}"

    return table(
        "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,Load", row, **when
    )


@layout("America/New_York", 5, where={"Name": "*"})
def nyiso(when):
    def rows(a, b, v):
        zones = (("CAPITL", 61757, v / 4), ("N.Y.C.", 61761, 3 * v / 4))
        return "\n".join(f'"{a:%m/%d/%Y %H:%M:%S}","{a:%Z}","{n}",{i},{mw}' for n, i, mw in zones)

    return table('"Time Stamp","Time Zone","Name","PTID","Load"', rows, **when)


@layout("America/New_York")
def iso_new_england(when):
    def row(a, b, v):
        return f'"D","{a:%m/%d/%Y}","{a.hour + 1:02}{"X" * a.fold}",{v}'

    header = '"C","Hourly Demand"\n"C","Report for a week"\n"H","Date","Hour Ending","Total Load"'
    return table(header + '\n"H","Date","HE","MWh"', row, **when) + '"T","72 lines"\n'


@layout("America/Los_Angeles", timezone="America/Los_Angeles")
def caiso_oasis(when):
    def row(a, b, v):
        start, end = (f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%S}-00:00" for time in (a, b))
        return f"{start},{end},0,{a:%Y-%m-%d},{a.hour + 1},0,ACTUAL,CA ISO-TAC,3.8,{v},1"

    header = "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,LOAD_TYPE,OPR_DT,OPR_HR,OPR_INTERVAL,"
    return table(header + "MARKET_RUN_ID,TAC_AREA_NAME,POS,MW,GROUP", row, **when)


@layout("America/Los_Angeles")
def hour_25_in_its_place(when):
    def row(a, b, v):
        return f"{a:%m/%d/%Y},{25 if a.fold else a.hour + 1},{v / 4},{3 * v / 4},{v}"

    return table("Date,HR,PGE,SCE,CAISO", row, **when)


@layout("America/Chicago")
def eia_930(when):
    def row(a, b, v):
        times = f"{a:%m/%d/%Y},{a.hour + 1},{american(b)},{american(b.astimezone(UTC))}"
        return f'ERCO,{times},"{v + 9:,}","{v:,}","{v - 50:,}",,"{v:,}"'

    header = "Balancing Authority,Data Date,Hour Number,Local Time at End of Hour,"
    header += "UTC Time at End of Hour,Demand Forecast (MW),Demand (MW),Net Generation (MW),"
    return table(header + "Demand (MW) (Imputed),Demand (MW) (Adjusted)", row, **when)


@layout("UTC", days=EUROPE[:1])
def one_row_for_each_kind_of_figure(when):
    def rows(a, b, v):
        kinds = (("D,Demand", v), ("DF,Day-ahead demand forecast", v + 9), ("NG,Net generation", 7))
        return "\n".join(f"{a:%Y-%m-%dT%H},PJM,{kind},{mw},megawatthours" for kind, mw in kinds)

    return newest_first(table("period,respondent,type,type-name,value,value-units", rows, **when))


@layout("Australia/Brisbane", 5, days=EUROPE[:1])
def aemo(when):
    header = "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE"
    return table(header, lambda a, b, v: f"NSW1,{b:%Y/%m/%d %H:%M:%S},{v},57.1,TRADE", **when)


@layout("Europe/London", 30)
def national_grid(when):
    rows = (f"{d:%d-%b-%Y},{p},{v},{v + 90},{v - 90},12".upper() for d, p, v in numbered(when))
    header = "SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND,TSD,ENGLAND_WALES_DEMAND,PUMP_STORAGE_PUMPING"
    return "\n".join([header, *rows])


@layout("Europe/Brussels", 15)
def elia(when):
    header = "Datetime;Resolution code;Total Load;Most recent forecast;Most recent P10;"
    header += "Day-ahead 6PM forecast;Day-ahead 6PM P10;Week-ahead forecast"
    text = table(header, lambda a, b, v: f"{a.isoformat()};PT15M;{v}" + f";{v + 9}" * 5, **when)
    return newest_first(text)


@layout("Europe/Rome", 15)
def terna(when):
    def rows(a, b, v):
        zones = (("North", 3 * v / 4), ("Italy", v), ("South", v / 4))
        return "\n".join(f"{a:%d/%m/%Y %H:%M:%S},{mw},{mw + 3},{zone}" for zone, mw in zones)

    text = table("Date,Total Load [MW],Forecast Total Load [MW],Bidding Zone", rows, **when)
    return newest_first(text) + '\n,,,\n"Applied filters:\nYear is 2024",,,\n'


@layout("Europe/Madrid", 10)
def ree(when):
    def row(a, b, v):
        twice = a.replace(fold=0).utcoffset() != a.replace(fold=1).utcoffset()
        hour = f"2{'AB'[a.fold]}" if twice else f"{a:%H}"
        return f"{a:%Y-%m-%d} {hour}:{a:%M},{v},{v + 5},{v + 8}"

    return table("Demanda peninsular\n\nHora,Real,Prevista,Programada", row, **when)


@layout("Europe/Warsaw")
def compact_date_and_counted_hour(when):
    rows = (f"{d:%Y%m%d};{p};{v + 4};{v}".replace(".", ",") for d, p, v in numbered(when))
    header = "Data;Godz.;Dobowa prognoza zapotrzebowania KSE;Rzeczywiste zapotrzebowanie KSE"
    return "\n".join([header, *rows])


@layout("Asia/Tokyo", days=EUROPE[:1])
def tepco(when):
    def row(a, b, v):
        return f"{a.year}/{a.month}/{a.day},{a.hour}:00,{v},{v + 7},81,5000"

    header = "2024/6/16 5:40 UPDATE\nピーク時供給力(万kW),時間帯\n4900,17:00〜18:00\n\n"
    text = table(
        header + "DATE,TIME,当日実績(万kW),予測値(万kW),使用率(%),供給力(万kW)", row, **when
    )
    return (text + "\nDATE,TIME,太陽光発電実績(万kW)\n2024/6/13,0:00,0\n").encode("cp932")


@layout("Europe/Vienna", column="AT_load_actual_entsoe")
def open_power_system_data(when):
    def row(a, b, v):
        return f"{a.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ},{a:%Y-%m-%dT%H:%M:%S%z},{v},{v + 9},7,8"

    names = (f"{c}_load_{kind}_entsoe" for c in ("AT", "BE") for kind in ("actual", "forecast"))
    return table(",".join(["utc_timestamp,cet_cest_timestamp", *names]), row, **when)


@layout("Europe/Paris", 15)
def entsoe(when):
    def row(a, b, v):
        end = a.replace(tzinfo=None) + timedelta(minutes=15)
        return f'"{a:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}","{v + 9}","{v}"'

    header = '"Time (CET/CEST)","Day-ahead Total Load Forecast [MW]","Actual Total Load [MW]"'
    return table(header, row, **when)


@layout("Europe/Berlin", 15)
def energy_from_and_to(when):
    def row(a, b, v):
        mwh = f"{v / 4}".replace(".", ",")
        return f"{a:%d.%m.%Y};{a:%H:%M};{b:%H:%M};{mwh};12,5"

    return table("Datum;Anfang;Ende;Gesamt (Netzlast) [MWh];Residuallast [MWh]", row, **when)


@layout("Asia/Shanghai", 15, days=EUROPE[:1])
def chinese_export(when):
    def row(a, b, v):
        clock = f"{b:%H:%M}".replace("00:00", "24:00")
        return f"{a.year}年{a.month}月{a.day}日,{clock},{v},21.5"

    return table("某地区负荷数据\n日期,时刻,实际负荷（MW）,温度", row, **when).encode("gbk")


@layout("Asia/Shanghai", 15, days=EUROPE[:1])
def day_rows_ending_at_2400(when):
    slots = (f"{k // 4}:{k % 4 * 15:02}" for k in range(1, 97))
    rows = (
        ",".join(map(str, [day, *values, max(values)])) for day, values in by_day(**when).items()
    )
    return "\n".join([",".join(["日期", *slots, "最大负荷"]), *rows])


@layout("Europe/Madrid")
def day_rows_with_25_hours(when):
    rows = (",".join(map(str, [d.year, d.month, d.day, *v])) for d, v in by_day(**when).items())
    return "\n".join([",".join(["year,month,day", *(f"h{k}" for k in range(1, 26))]), *rows])


@layout("UTC", days=EUROPE[:1])
def day_columns(when):
    days = by_day(**when)
    rows = (",".join(map(str, [f"{k:02}:00", *(v[k] for v in days.values())])) for k in range(24))
    return "\n".join([",".join(map(str, ["Hour", *days])), *rows])


@pytest.mark.parametrize(("write", "when", "options"), LAYOUTS)
def test_every_real_hour_is_read_into_its_own_day(tmp_path, write, when, options):
    reading = read(tmp_path, write(when), **options)
    assert_loads(reading, when["hours"], when["start"] + "T00:00")
    days = Counter(time[:10] for time in reading.times)
    assert list(days.values()) == [24, when["hours"] - 48, 24]
    assert not any("filled" in notice for notice in reading.notices)


@pytest.mark.parametrize("write", [pjm, nyiso, elia, entsoe, open_power_system_data])
def test_offsets_are_kept_where_the_file_tells_them(tmp_path, write):
    for case in LAYOUTS:
        if case.values[0] is write:
            _, when, options = case.values
            starts = [a.isoformat() for a, _, _ in intervals(**when | {"minutes": 60})]
            assert list(read(tmp_path, write(when), **options).times) == starts


@pytest.mark.parametrize(
    ("write", "above"),
    [
        *((eia_930, 9), (elia, 9), (terna, 3), (ree, 5), (tepco, 7), (entsoe, 9)),
        *((one_row_for_each_kind_of_figure, 9), (open_power_system_data, 9)),
    ],
)
def test_the_forecast_is_found(tmp_path, write, above):
    _, when, options = next(case.values for case in LAYOUTS if case.values[0] is write)
    reading = read(tmp_path, write(when), **options)
    assert reading.forecast - reading.actual == pytest.approx(above)


def test_zones_with_no_total_are_not_summed_unasked(tmp_path):
    text = nyiso({"zone": "America/New_York"})
    assert "--where 'Name=CAPITL'" in refusal(tmp_path, text)
    assert_loads(read(tmp_path, text, where={"Name": "CAPITL"}), times=0.25)
    assert_loads(read(tmp_path, text, where={"PTID": ["61757", "61761"]}))
    assert "did you mean 'CAPITL'" in refusal(tmp_path, text, where={"Name": "CAPITAL"})


def test_times_across_the_top_and_series_down_the_side(tmp_path):
    rows = list(intervals(hours=24, minutes=5))
    text = "Demand 03/13/2024," + ",".join(f"{a:%H:%M}" for a, _, _ in rows)
    for name, above in (("Day-ahead forecast", 9), ("Hour-ahead forecast", 2), ("Demand", 0)):
        text += f"\n{name}," + ",".join(str(v + above) for _, _, v in rows)
    reading = read(tmp_path, text)
    assert_loads(reading, 24, "2024-01-01T00:00")
    assert reading.forecast_column == "Day-ahead forecast"
