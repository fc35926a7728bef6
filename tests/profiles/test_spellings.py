"""However an ordinary file was saved, it reads like a clean one."""

import gzip
import io
import zipfile
from datetime import datetime, timedelta

import openpyxl
import pytest
import xlwt

from tests.profiles.files import assert_loads, by_day, intervals, noted, plain, read, refusal, table


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%dT%H:%M:%S.000Z", "%Y/%m/%d %H:%M", "%d.%m.%Y %H.%M", "%d.%m.%y %H:%M Uhr"),
        *("%m/%d/%y %I:%M %p", "%d/%m/%Y %Hh%M", "%d-%b-%y %H:%M", "%b %d, %Y %I %p"),
        *("%A, %B %d, %Y %I:%M:%S %p", "%a %d %b %Y %H:%M:%S GMT", "%d%b%Y:%H:%M:%S"),
        *("%d. März %Y %H:%M", "%Y年%m月%d日 %H时%M分", "%Y%m%d %H%M", "%Y%m%dT%H%M%SZ"),
        *("%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%y-%m-%d %H:%M", "%Y-%m-%d %H:%M+05:30"),
        *("%Y-%m-%d %H:%M-05:00", "%Y-%m-%d %H:%M:%S.%f UTC", "%Y-%m-%d;%H", "%Y%m%d;%H%M"),
        *("%Y-%m-%d 00:00:00;%H:%M", "%Y-%m-%d;%I %p", "%Y-%m-%d;%H:00-%H:59"),
    ],
)
def test_date_spellings(tmp_path, form):
    header = "date;time;load" if ";" in form else "time;load"
    assert_loads(read(tmp_path, table(header, lambda a, b, v: f"{a.strftime(form)};{v}")))


@pytest.mark.parametrize(
    "spell",
    [
        lambda a: int(a.timestamp()),
        lambda a: int(a.timestamp()) * 1000,
        lambda a: round(a.timestamp() / 86400 + 25569, 5),
        lambda a: f"{a - timedelta(milliseconds=3):%Y-%m-%d %H:%M:%S.%f}",
        lambda a: f"{a:%Y-%m-%d %H:%M}".removesuffix(" 00:00"),
        lambda a: f"{a:%Y-%m-%dT%H:%MZ}/{a + timedelta(hours=1):%Y-%m-%dT%H:%MZ}",
    ],
)
def test_times_from_programs(tmp_path, spell):
    assert_loads(read(tmp_path, table("timestamp,mw", lambda a, b, v: f"{spell(a)},{v}")))


@pytest.mark.parametrize("separator", [",", ";", "\t", "|"])
@pytest.mark.parametrize("marks", [",.", ".,", " ,", "\u202f,", "'.", "’."])
def test_number_spellings(tmp_path, separator, marks):
    def row(a, b, v):
        number = f"{v:,.2f}".translate(dict(zip(b",.", marks, strict=True)))
        return f"{a:%Y-%m-%d %H:%M}{separator}" + (f'"{number}"' if separator == "," else number)

    assert_loads(read(tmp_path, table(f"time{separator}load", row)))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [(e, "Charge réalisée") for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1")]
    + [("gbk", "负荷"), ("cp932", "エリア需要"), ("cp1251", "Нагрузка"), ("cp1252", "Last Größe")],
)
def test_encodings(tmp_path, encoding, name):
    text = table(f"time,{name},other", lambda a, b, v: f"{a:%Y-%m-%d %H:%M},{v},1")
    reading = read(tmp_path, text.replace("\n", "\r\n"), encoding)
    assert_loads(reading)
    assert reading.column == name
    assert noted(reading, "--encoding") != encoding.startswith("utf")


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.replace("\n", "\r"),
        lambda t: t.replace("\n", "\n\n"),
        lambda t: t.replace("\n", ",\n"),
        lambda t: t.replace(",", " , "),
        lambda t: t.replace(",", "    "),
        lambda t: "sep=;\n" + t.replace(",", ";"),
        lambda t: "Load report\nCreated,2024-05-01 10:00\nRows,48\n\n" + t,
        lambda t: t + "\nTotal,54321\nSource: our own meters, 2024\n",
        lambda t: t.replace("load\n", "load\n,MW\n"),
        lambda t: t.replace("load\n", "load\n# checked, twice\n"),
        lambda t: t.replace("2024-03-14 00", "time,load\n2024-03-14 00"),
        lambda t: t.replace("time,load\n", ""),
        lambda t: t.replace("time,load", '"time\n(local)","load\n(MW)"'),
        lambda t: "\n".join(f"{k or ''},{row}" for k, row in enumerate(t.splitlines())),
        lambda t: t.replace("\n", " MW\n"),
        lambda t: t + "\n".join(t.splitlines()[20:30]),
        lambda t: "\n".join(["time,load", *sorted(t.splitlines()[1:], key=lambda row: row[11:])]),
        lambda t: gzip.compress(t.encode()),
    ],
)
def test_what_surrounds_the_table(tmp_path, change):
    assert_loads(read(tmp_path, change(plain())))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,area,load", lambda a, b, v: f"{a:%F %R},BZN|FR;1,{v}"),
        ("date,time,half,load", lambda a, b, v: f"{a:%F,%I:%M,%p},{v}"),
        ("date,time,load", lambda a, b, v: f"{a:%F}" * (a.hour == 0) + f",{a:%R},{v}"),
        ("date,load", lambda a, b, v: f"{a:%F},{v}"),
        ("year,month,day,hour,minute,kw", lambda a, b, v: f"{a:%Y,%m,%d,%H,%M},{v}"),
        ("time,mean of the hour", lambda a, b, v: f"{a:%F %R},{v}"),
        ("time,load incl. losses,other", lambda a, b, v: f"{a:%F %R},{v},3"),
    ],
)
def test_other_columns(tmp_path, header, row):
    assert_loads(read(tmp_path, table(header, row)))


@pytest.mark.parametrize(
    "slot",
    [
        lambda k: f"HE{k + 1:02}",
        lambda k: f"Hour {k}",
        lambda k: f"{k + 1}00",
        lambda k: f"T{k:02}00",
        lambda k: f"{k}-{k + 1}",
        lambda k: f"{(k + 1) % 24:02}:00",
        lambda k: f"{k + 1}点",
        None,
    ],
)
def test_one_row_a_day(tmp_path, slot):
    header = [",".join(["Date", *map(slot, range(24))])] if slot else []
    rows = (",".join(map(str, [day, *values])) for day, values in by_day().items())
    assert_loads(read(tmp_path, "\n".join([*header, *rows])))


def test_a_zip_of_one_file(tmp_path):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner.csv", plain())
    assert_loads(read(tmp_path, packed.getvalue()))


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def test_a_workbook_with_notes_and_a_title(tmp_path):
    rows = [(None, a.replace(tzinfo=None), v / 1000) for a, _, v in intervals(minutes=15)]
    data = [("Our load",), (), (None, "Time", "Load"), *rows]
    reading = read(tmp_path, workbook(Notes=[("Version", 2), ("Made", datetime.now())], Data=data))
    assert_loads(reading, times=0.001)
    assert noted(reading, "sheet 'Data'")


def test_a_workbook_with_two_tables_needs_a_choice(tmp_path):
    rows = [(a.date(), timedelta(hours=a.hour + 1), v) for a, _, v in intervals()]
    header = ("Date", "Time", "Load")
    data = workbook(A=[header, *((d, t, 1) for d, t, _ in rows)], B=[header, *rows])
    assert "--sheet" in refusal(tmp_path, data)
    assert_loads(read(tmp_path, data, sheet="B"))


def test_an_old_workbook(tmp_path):
    book, saved = xlwt.Workbook(), io.BytesIO()
    sheet, style = book.add_sheet("Load"), xlwt.easyxf(num_format_str="m/d/yy h:mm")
    sheet.write(0, 0, "Hour_End")
    sheet.write(0, 1, "ERCOT")
    for row, (_, end, value) in enumerate(intervals(), 1):
        sheet.write(row, 0, end.replace(tzinfo=None), style)
        sheet.write(row, 1, value)
    book.save(saved)
    assert_loads(read(tmp_path, saved.getvalue()))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("factor", lambda a, b, v: f"{v}"),
        ("", lambda a, b, v: f"{v}"),
        ("Last", lambda a, b, v: f"{v}".replace(".", ",")),
        ("hour,load", lambda a, b, v: f"{a.hour},{v}"),
        ("hour,load", lambda a, b, v: f"{a.hour + 1},{v}"),
        ("time,load", lambda a, b, v: f"{a:%H:%M},{v}"),
        ("Stunde;Last", lambda a, b, v: f"{a:%H:%M} - {b:%H:%M};{v}"),
    ],
)
def test_a_day_without_a_date(tmp_path, header, row):
    reading = read(tmp_path, table(header, row, hours=24))
    assert_loads(reading, 24, "2024-01-01T00:00")
    assert noted(reading, "no dates")
