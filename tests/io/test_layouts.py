"""Random tables, in each layout and spelling, read back as they were written."""

import datetime
import random
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

import pyro_jackknife as pj

from ..common import NAN, close, walk

pytestmark = pytest.mark.filterwarnings("ignore::pyro_jackknife.DataWarning")
WELLS = [f"{letter}{number}" for letter in "ABCDEFGH" for number in range(1, 13)]
START = datetime.datetime(2021, 1, 13)


def clock(seconds, brief=False):
    hours, rest = divmod(seconds, 3600)
    return (
        f"{rest // 60}:{rest % 60:02}"
        if brief and not hours
        else f"{hours}:{rest // 60:02}:{rest % 60:02}"
    )


def dated(pattern):
    return lambda k: (START + datetime.timedelta(k)).strftime(pattern), 86_400


TIMES = {
    "numbers": (str, None),
    "seconds": (lambda k: f"{600 * k}s", 600),
    "clock": (lambda k: clock(7200 * k), 7200),
    "minutes, then hours": (lambda k: clock(1200 * k, True), 1200),
    "iso": dated("%Y-%m-%d"),
    "compact": dated("%Y%m%d"),
    "american": dated("%m/%d/%y"),
    "german": dated("%d.%m.%Y"),
}


def down(names, times, cells):
    return [
        ["time", *names],
        *([t, *row] for t, row in zip(times, zip(*cells, strict=True), strict=True)),
    ]


def long(names, times, cells):
    rows = [
        [t, name, v]
        for name, row in zip(names, cells, strict=True)
        for t, v in zip(times, row, strict=True)
    ]
    return [["time", "well", "od"], *rows]


def across(names, times, cells):
    return [
        ["well", "strain", *times],
        *([name, "wt", *row] for name, row in zip(names, cells, strict=True)),
    ]


def blocks(names, times, cells):
    rows = []
    for k, time in enumerate(times):
        rows += [["Time", time], ["Temp.", "30"], ["<>", *map(str, range(1, 13))]]
        rows += [
            [names[i][0], *(row[k] for row in cells[i : i + 12])] for i in range(0, 96, 12)
        ] + [[]]
    return rows


def written(rng, path, rows, mark):
    if mark == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        return book.save(path)
    if mark == " ":
        lines = ["".join(cell.rjust(14) for cell in row) for row in rows]
    else:
        lines = [mark.join(f'"{cell}"' if mark in cell else cell for cell in row) for row in rows]
    text = rng.choice(["\n", "\r\n"]).join(rng.choice([[], ["# made up, for a test"]]) + lines)
    path.write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))


@pytest.mark.parametrize("spelling", TIMES)
@pytest.mark.parametrize("layout", [down, long, across, blocks])
def test_a_random_table_comes_back(layout, spelling, tmp_path):
    (spell, step), path = TIMES[spelling], tmp_path / "table"
    for seed in range(6):
        rng = random.Random(f"{layout.__name__} {spelling} {seed}")
        count, length = 96 if layout is blocks else rng.randint(2, 6), rng.randint(5, 12)
        if seed == 0 and layout is not blocks:  # long enough for the quick parser
            count, length = (96, 400) if layout is down else (300, 110)
        names = WELLS[:count] if count <= 96 else [f"s{i}" for i in range(count)]
        y = np.random.default_rng(seed).normal(1, 2, (count, length)) * 10 ** rng.randint(0, 4)
        y = y.round(2)
        y[rng.randrange(count), rng.randrange(length)] = NAN
        mark, form = (
            rng.choice([",", ";", "\t", " ", "xlsx"][: 4 + bool(seed)]),
            rng.choice([".2f", ",.2f"]),
        )
        marks = rng.choice([{}, str.maketrans(".,", ",.")])
        blank = rng.choice(["NA", "..", "nan"] + [""] * (mark != " "))
        cells = [[blank if v != v else format(v, form).translate(marks) for v in row] for row in y]
        written(rng, path, layout(names, [spell(k) for k in range(length)], cells), mark)
        options = {"group": "well"} if layout is long else {}
        table = pj.read_series(path, time_unit="second", **options)
        assert table.names == names, (seed, mark)
        close(table.y[..., 0], y, 0)
        close(table.times, torch.arange(length) * (step or 1), 0)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table").write_text(content, encoding="utf-8")
        return pj.read_series(tmp_path / "table", **options)

    return read


@pytest.mark.parametrize(
    ("content", "options", "times", "names"),
    [
        ("# a note, of sorts\n 0.0   1\n 0.5   2\n10.0   3\n", {}, [0, 0.5, 10], ["column 2"]),
        ("# t v\n0 1\n1 2\n2 3\n", {}, [0, 1, 2], ["v"]),
        (
            "day no.   mean level\n0         1\n1         2\n2         3\n",
            {},
            [0, 1, 2],
            ["mean level"],
        ),
        ("0,1\n1,2\n2,3\n", {"header_line": 0}, [0, 1, 2], ["column 2"]),
        (
            "year,month,v\n2000,12,1\n2001,1,2\n2001,2,3\n",
            {"time_unit": "year"},
            2000 + np.array([11.5, 12.5, 13.5]) / 12,
            ["v"],
        ),
        ("Year,Month,Day,v\n2000,Feb,28,1\n2000,Feb,29,2\n2000,Mar,2,3\n", {}, [0, 1, 3], ["v"]),
        ("month,v\n202011,1\n202012,2\n202101,3\n", {}, [0, 30, 61], ["v"]),
        ("Date,v\n44260,1\n44261,2\n44263,3\n", {}, [0, 1, 3], ["v"]),
        ("t (mm:ss),v\n0:00,1\n20:00,2\n40:00,3\n", {}, [0, 20, 40], ["v"]),
        (
            "Cycle Nr.,Time [s],Temp. [°C],A1\n1,0,30,1\n2,900,30,2\n3,1800,31,3\n",
            {"time_unit": "h"},
            [0, 0.25, 0.5],
            ["A1"],
        ),
        (
            "Cycle Nr.,1,2,3,4\nTime [s],0,9,18,\nTemp. [°C],30,30,31,\nA1,1,2,3,\n",
            {},
            [0, 9, 18],
            ["A1"],
        ),
        ("State,Land,Lat,1/22/20,1/23/20,1/25/20\n,Utopia,3.5,1,2,3\n", {}, [0, 1, 3], ["Utopia"]),
        (
            "Name,2001 [YR2001],2002 [YR2002],2003 [YR2003]\nx,1,2,3\n\nSource: none\n",
            {},
            [2001, 2002, 2003],
            ["x"],
        ),
        ("well,0,5,10\n,mg/l,mg/l,mg/l\nx,1,2,3\nTotal,1,2,3\n", {}, [0, 5, 10], ["x"]),
        ("id,0,5,10\n7,1,2,3\n", {"across": True}, [0, 5, 10], ["7"]),
        ("t,site,v\n0,a b,1\n1,a\xa0b,2\n2,a  b,3\n", {"group": "site"}, [0, 1, 2], ["a b"]),
        ("# -99.99 is missing\nt,v\n0,1\n1,2\n2,3\n", {}, [0, 1, 2], ["v"]),
    ],
)
def test_one_two_three(read, content, options, times, names):
    table = read(content, **options)
    assert table.names == names and table.y.flatten().tolist() == [1, 2, 3]
    close(table.times, times)


def test_what_only_looks_as_if_time_ran_across(read):
    assert read("time,1,2,4\n0,1,2,3\n1,2,3,4\n").names == ["1", "2", "4"]
    assert read("who,t,a,b\nx,1,2,3\ny,1,3,4\n", group="who").y.shape == (2, 1, 2)
    assert read("who,time,1,2,4\nx,0,1,2,3\nx,1,2,3,4\n", group="who").y.shape == (1, 2, 3)


def test_blanks_among_aligned_columns_stay_in_their_place(read):
    table = read("t    a    b\n0  1.5  2.5\n1       3.5\n2  4.5  5.5\n")
    close(table.y[..., 0], [[1.5, NAN, 4.5], [2.5, 3.5, 5.5]])


def test_plates_with_the_time_beside_them_or_in_a_sentence(read):
    numbers = "\t".join(map(str, range(1, 13)))

    def row(k, i):
        return "\t".join(f"{k}.{12 * i + j:02}" for j in range(12))

    beside = [f"Time\tTemperature\t{numbers}"] + [
        (f"{clock(1200 * k, True)}\t30" if not i else "\t") + f"\t{row(k, i)}"
        for k in range(4)
        for i in range(8)
    ]
    worded = [
        line
        for k in range(4)
        for line in [f"Cycle {k + 1} ({k // 3} h {20 * k % 60} min)"]
        + [f"{v}\t{row(k, i)}" for i, v in enumerate("ABCDEFGH")]
    ]
    for lines in (beside, worded):
        table = read("\n".join(lines))
        assert table.names == WELLS and table.times.tolist() == [0, 20, 40, 60]
        close(table.y[..., 0], np.arange(4) + np.arange(96)[:, None] / 100)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;v\n1;870\n2;1.150\n", "Line 3.*'1.150'.*--decimal"),
        ("t,a,b\n,1,2\n1,2,3\n2,3,4\n", "Line 2 has no time"),
        ("date,v\n20210131,1\n20210231,2\n", "Line 3.*not a date"),
        ("t a b\n0 1 2\n10 3\n200 4 5\n", "Line 3 has fewer cells"),
        ('t,v\n0,"1\n1,2\n', "quotes"),
        (",1,2,3\nA,1,2,3\nB,1,2,3\n\n" * 2, "not a time of its own"),
        ("ID,TIME,AMT,DV,SS\n1,0,5,.,1\n1,1,.,2,0\n", "'SS'.*steady state"),
        ("ID,TIME,AMT,DV,RATE\n1,0,5,.,2\n1,1,.,2,0\n", "'RATE'.*infusion"),
        ("ID,TIME,AMT,DV,EVID\n1,0,5,.,4\n1,1,.,2,0\n", "'EVID': '4' is not supported"),
        ("ID,TIME,AMT,DV,EVID\n1,0,5,.,0\n1,1,.,2,0\n", "'AMT'"),
        ("ID,TIME,AMT,DV,CMT\n1,0,5,.,1\n1,1,5,.,2\n", "Line 3.*'CMT'"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(pj.DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        ("t,v\n44260,1\n44261,2\n", "serial dates"),
        ("t,v\n0:00,1\n20:00,1\n40:00,2\n", "hours:minutes"),
        ("t;v\n0;1.150\n1;2.040\n", "thousands"),
        ("t,T° 600,A1\n0,30,1\n1,30,2\n", "T° 600"),
    ],
)
def test_hints(read, content, notice):
    assert any(notice in line for line in read(content).notices)


def test_a_dosing_table(read):
    content = """#ID,TIME,AMT,DV,EVID,MDV,ADDL,II,WT
1,0,50,0,1,1,2,12,70
1,0,.,9,0,0,.,.,70
1,5,.,0,0,1,.,.,70
2,0,.,0.5,0,0,.,.,61
2,0,20,7,1,1,.,.,.
2,3,.,4,0,0,.,.,61
"""
    table = read(content, covariates="wt")
    close(table.y[..., 0], [[NAN, 9, NAN], [0.5, NAN, 4]])
    close(table.events.times, [[0, 12, 24], [0, NAN, NAN]])
    close(table.events.values, [[50, 50, 50], [20, NAN, NAN]])
    assert table.covariates["WT"].tolist() == [70, 61] and table.names == ["1", "2"]
    model = pj.models.Compartments(clearance=1e-12, volume=1.0, observation_cov=1.0)
    x = pj.simulate(model, table.times, events=table.events, seed=0)[0]
    close(x[..., 0], [[50, 50, 50], [0, 0, 20]])
    with pytest.raises(pj.DataError, match="--inputs"):
        read(content.replace("4,0,0,.,.,61", "4,0,0,.,.,60"), covariates="WT")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("7,1,2,3", "Line 15002 has more cells"),
        ("7,oops,1", "Line 15002.*'oops'"),
        ("7,inf,1", "Line 15002"),
        (",1,1", "Line 15002 has no time"),
        ("\nt,c,d", "--table"),
    ],
)
def test_trouble_in_the_middle_of_a_long_file(read, line, message):
    rows = [f"{k},0.5,{k}" for k in range(30_000)]
    with pytest.raises(pj.DataError, match=message):
        read("\n".join(["t,a,b", *rows[:15_000], line, *rows[15_000:]]))


def workbook(path, cells):
    book = openpyxl.Workbook()
    for place, value in cells.items():
        book.active[place] = value
        book.active[place].number_format = "h:mm:ss" if place[0] == "B" else "General"
    book.save(path)
    return path


def test_a_workbook_with_clocks_past_a_day_an_error_or_a_far_corner(tmp_path):
    cells = {"B3": "t", "B4": 0.0, "B5": 0.5, "B6": 1.0, "B7": 1.5}
    cells |= {"C3": "v", "C4": 1.125, "C5": 870, "C6": "#DIV/0!", "C7": 4}
    table = pj.read_series(workbook(tmp_path / "a.xlsx", cells))
    assert table.times.tolist() == [0, 12, 24, 36] and "error markers" in table.notices[-1]
    close(table.y.flatten(), [1.125, 870, NAN, 4])
    with pytest.raises(pj.DataError, match="Line 5"):
        pj.read_series(workbook(tmp_path / "a.xlsx", cells | {"C5": "oops"}))
    with pytest.raises(pj.DataError, match="--max-unpacked-mb"):
        pj.read_series(workbook(tmp_path / "a.xlsx", cells | {"XFD1000000": 1}))


@pytest.mark.parametrize("length", [5, 500])
@pytest.mark.parametrize("kind", ["parquet", "ods", "xls"])
def test_other_kinds_of_file(tmp_path, kind, length):
    days, path = pd.date_range("2020-01-01", periods=length, name="day"), tmp_path / f"a.{kind}"
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(length, 2)), days, ["a", "b"])
    if kind == "xls":
        import xlwt

        sheet = (book := xlwt.Workbook()).add_sheet("data")
        for i, row in enumerate(
            [["day", "a", "b"], *([k, *v] for k, v in enumerate(frame.values))]
        ):
            for j, value in enumerate(row):
                sheet.write(i, j, value)
        book.save(path)
    else:
        (frame.to_parquet if kind == "parquet" else frame.to_excel)(path)
    table = pj.read_series(path)
    assert table.names == ["a", "b"] and table.times.tolist() == list(range(length))
    close(table.y[..., 0].T, frame.to_numpy().copy(), 1e-15)


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        at, size = rng.randrange(len(content) + 1), rng.choice([0, 1, 1, 5, 40, 10**6])
        extra = [
            rng.randbytes(1),
            bytes([rng.choice(b',;"\n\t :-.019eA#')]),
            b"",
            content[at // 2 :][:30],
        ]
        content[at : at + size] = rng.choice(extra)
    return bytes(content)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["text", "xlsx", "sheet", "parquet", "checkpoint"])
def test_a_damaged_file_is_read_or_refused_clearly(tmp_path, kind):
    rng, path, refused = random.Random(0), tmp_path / "file", 0
    for _ in range(1500 if kind == "text" else 120):
        layout, spell = (
            rng.choice([down, long, across, blocks]),
            rng.choice(list(TIMES.values()))[0],
        )
        count = 96 if layout is blocks and kind == "text" else 3
        layout = down if layout is blocks and count == 3 else layout
        rows = layout(
            WELLS[:count], [spell(k) for k in range(4)], [["1.5", "2", "NA", "4e1"]] * count
        )
        if kind == "checkpoint":
            pj.save(pj.EKF(walk()).run([1.0, 2.0]), path)
        elif kind == "parquet":
            pd.DataFrame(rows[1:], columns=rows[0]).to_parquet(path)
        else:
            written(rng, path, rows, rng.choice(",;\t ") if kind == "text" else "xlsx")
        if kind == "sheet":  # inside the archive, whose own checksum would catch the rest
            with zipfile.ZipFile(path) as archive:
                parts = {name: archive.read(name) for name in archive.namelist()}
            with zipfile.ZipFile(path, "w") as archive:
                for name, part in parts.items():
                    archive.writestr(name, damaged(part, rng) if "sheet1" in name else part)
        else:
            path.write_bytes(damaged(path.read_bytes(), rng))
        try:
            if kind == "checkpoint":
                close(pj.load(path).mean[:, 0], [0.5, 1.4])
            else:
                pj.read_series(path, **({"group": "well"} if layout is long else {}))
        except ValueError as error:
            assert kind == "checkpoint" or isinstance(error, pj.DataError)
            refused += 1
    assert refused > 20
