"""Files as people save them give what the clean file gives."""

import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest
import torch

import pyro_jackknife as pj

from ..common import DATA, NAN, close, needs_data

pytestmark = pytest.mark.filterwarnings("ignore::pyro_jackknife.DataWarning")
CLEAN = "time,größe,b\n0,1.5,1234.5\n0.5,,-2\n2,0.25,3e-2\n"
Y = [[1.5, NAN, 0.25], [1234.5, -2, 0.03]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return pj.read_series(tmp_path / "table", **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", ",,\n", "\n\n", "\n,,\n")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", " , ")),
        *(CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "NaN", "#N/A", "-", "OVRFLW")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ",").replace("1234", "1.234"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1\xa0234").replace("-2", "−2"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("time", '"time"'),
        '"time","größe","b"\n"0","1,5","1234,5"\n"0,5","","-2"\n"2","0,25","0,03"',
        "Growth assay\nDate:,2024-03-01\nPlate,7\n\n"
        + CLEAN
        + "\nExported by the reader, version 3\n",
        CLEAN.replace("b\n", "b\nh,mg/l,(mm)\n") + "Mean,0.875,410.8\n",
        "# a comment\n" + CLEAN.replace("2,0.25", "# recalibrated\n2,0.25"),
        "time,größe,b\n2,0.25,3e-2\n0,1.5,1234.5\n0.5,,-2\n",
    ],
)
def test_the_same_table(read, content):
    table = read(content)
    assert table.names == ["größe", "b"] and table.times.tolist() == [0, 0.5, 2]
    close(table.y[..., 0], Y, 0)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Assay"],
        [],
        ["time", "größe", "b"],
        [datetime.timedelta(0), 1.5, 1234.5],
        [datetime.timedelta(hours=12), None, -2],
        [datetime.timedelta(hours=48), 0.25, 0.03],
    ):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    table = pj.read_series(tmp_path / "a.xlsx", time_unit="day")
    close(table.y[..., 0], Y, 0)
    assert table.times.tolist() == [0, 0.5, 2]
    book.create_sheet("other").append(["t", "v"])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(pj.DataError, match="--sheet"):
        pj.read_series(tmp_path / "a.xlsx")
    assert pj.read_series(tmp_path / "a.xlsx", sheet="sheet").names == table.names


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (["2024-03-12", "2024-03-12T12:00", "2024-03-14 00:00:00"], {}),
        (["2024-03-12T01:00+01:00", "2024-03-12T12:00Z", "2024-03-14T02:00+02:00"], {}),
        (["12/03/2024", "12/03/2024 12:00", "14/03/2024"], {}),
        (["3/12/24 12:00 AM", "3/12/24 12:00 PM", "3/14/24 12:00 AM"], {}),
        (["01.03.2024", "01.03.2024 12:00", "03.03.2024"], {}),
        (["01/03/2024", "01/03/2024 12:00", "03/03/2024"], {"day_first": True}),
        (["12 Mar 2024", "12 Mar 2024 12:00", "14 Mar 2024"], {}),
        (["0:00:00", "12:00:00", "48:00:00"], {}),
    ],
)
def test_times(read, times, options):
    table = read(
        "when,v\n" + "".join(f"{t},{i}\n" for i, t in enumerate(times)),
        time_unit="hours",
        **options,
    )
    assert table.times.tolist() == [0, 12, 48] and table.time_unit == "hour"


def test_long_form_inputs_missing_codes_and_letter_case(read):
    table = read(
        "Well,T,OD,Dose\nB,1,0.2,5\nA,0,-200.0,1\nB,0,0.1,4\n",
        group="well",
        inputs="DOSE",
        missing=-200,
    )
    assert table.names == ["B", "A"]
    close(
        torch.stack([table.times, table.y[..., 0], table.inputs[..., 0]]),
        [[[0, 1], [0, NAN]], [[0.1, 0.2], [NAN, NAN]], [[4, 5], [1, NAN]]],
        0,
    )


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        ("t,v\n1,1\n0,2\n", "sorted"),
        ("t,v\n0,OVER\n1,2\n", "overflow"),
        ("t,v,who\n0,1,me\n1,2,me\n", "'who'"),
        ("t,v\n0,1\n1,2\nthe end\n", "line 4"),
        ("t,v,v\n0,1,2\n", "repeated"),
    ],
)
def test_nothing_is_dropped_or_changed_silently(read, content, notice):
    with pytest.warns(pj.DataWarning, match=notice):
        assert any(notice in line for line in read(content).notices)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,v\n01/02/2024,1\n01/03/2024,2\n", {}, "--day-first"),
        ("t;v\n0;1,234\n1;2,345\n", {}, "--decimal"),
        ("t,v\n0,1\n1,2\n\nt,w\n0,3\n1,4\n", {}, "--table"),
        ("t,who,v\n0,a,1\n0,b,2\n1,a,3\n", {}, "--group"),
        ("v,w\n1,2024-01-13\n2,2024-01-14\n", {}, "Choose with --time"),
        ("t,v\n23:00,1\n23:30,2\n0:10,3\n", {}, "midnight"),
        ("t,v\n0,1\n1,oops\n2,3\n", {}, "Line 3.*'oops'.*--missing"),
        ("t,v\n0,1\n1,inf\n2,3\n", {}, "not a finite number"),
        ("t,v\n0,1\n1,2\n,3\n3,4\n", {}, "Line 4 has no time"),
        ("t,v\n0,1\n1,2,5\n2,3\n", {}, "Line 3 has more cells"),
        ("0,1\n1,2\n", {}, "no header"),
        ("t,v\n", {}, "no rows"),
        ("", {}, "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), {}, "not text"),
        (b"PK\x03\x04 broken", {}, "workbook"),
        (CLEAN, {"observe": "c"}, "--observe.*'c'"),
        (CLEAN, {"limits": pj.Limits(megabytes=1e-5)}, "--max-file-mb"),
        (CLEAN, {"limits": pj.Limits(columns=2)}, "--max-columns"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, content, options, message):
    with pytest.raises(pj.DataError, match=message):
        read(content, **options)


def test_the_flags_settle_it(read):
    close(read("t;v\n0;1,234\n", decimal=",").y, 1.234, 0)
    close(read("t;v\n0;1,234\n", decimal=".").y, 1234, 0)
    assert read("t,v\n0,1\n1,2\n\nt,w\n0,3\n1,4\n", table=2).names == ["w"]
    assert read("время,плотность\n0,1\n1,2\n".encode("cp1251"), encoding="cp1251").names == [
        "плотность"
    ]


def test_a_workbook_that_unpacks_to_too_much(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(3_000_000))
    with pytest.raises(pj.DataError, match="--max-unpacked-mb"):
        pj.read_series(tmp_path / "a.xlsx", limits=pj.Limits(unpacked_megabytes=1))


@needs_data
def test_three_real_untidy_files():
    air = pj.read_series(DATA / "untidy" / "AirQualityUCI.csv", missing=-200)
    assert (
        air.y.shape == (13, 9357, 1)
        and air.time_unit == "hour"
        and air.origin == "2004-03-10T18:00:00"
    )
    close(air.times, torch.arange(9357), 0)
    close(air.y[[0, 12], 0, 0], [2.6, 0.7578], 0)
    assert air.y[0].isnan().sum() == 1683
    wall = pj.read_series(DATA / "untidy" / "DataOWall.csv")
    assert wall.names == ["Q_in", "Q_out", "T_int", "T_ext"] and wall.time_unit == "minute"
    close(
        wall.y[..., 0].T,
        pd.read_csv(DATA / "untidy" / "DataOWall.csv", skiprows=3, header=None, index_col=0)
        .to_numpy()
        .copy(),
    )
    plate = DATA / "untidy" / "phgrofit_test_raw_data.txt"
    with pytest.raises(pj.DataError, match="2 stacked tables.*OD600.*pH_Final.*--table"):
        pj.read_series(plate)
    density, acidity = (
        pj.read_series(plate, table=table, time_unit="second") for table in (1, "pH_Final")
    )
    assert (
        density.times[-1] == 48 * 3600 + 169
        and density.y[0, 0] == 0.231
        and acidity.y[0, -1] == 5.6
    )
    assert density.y.shape[:2] == acidity.y.shape[:2] == (len(density.names), 193)


@needs_data
def test_the_bundled_plate_equals_the_reference_conversion():
    table, plate = pj.read_series(DATA / "growth_ecoli_96well.csv"), pj.datasets.ecoli_plate()
    close(plate.y, table.y, 0)
    close(plate.times, table.times, 1e-5)


@pytest.mark.parametrize(
    ("series", "machine"),
    [
        (["O1", "O2", "O3"], ["Temperature", "O2 (%)", "CO2"]),
        (["N2", "O2", "P2"], ["Temperature"]),
        (["O1 blank", "O2 blank"], []),
        (["A1", "Sample B2"], ["O2", "CO2", "Humidity"]),
        (["O2", "CO2", "Temperature"], []),
        (["NO2", "O3", "PM10", "Temperature", "Humidity"], []),
    ],
)
def test_wells_and_gases_are_told_apart(read, series, machine):
    cells = ",1.5" * len(series + machine)
    table = read(f"time,{','.join(machine + series)}\n0{cells}\n1{cells}\n")
    assert list(table.names) == series
