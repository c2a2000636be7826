"""Ordinary files that are easily misread: each gives the right values, or a refusal by name."""

import datetime
import json
import zipfile

import numpy as np
import openpyxl
import pytest

import pyro_jackknife as pj

from ..common import DATA, NAN, close, needs_data

pytestmark = pytest.mark.filterwarnings("ignore::pyro_jackknife.DataWarning")


@pytest.fixture
def read(tmp_path):
    def read(content, labels=None, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        if labels is not None:
            (tmp_path / "labels").write_text(labels)
            options["labels"] = tmp_path / "labels"
        return pj.read_series(tmp_path / "table", **options)

    return read


@pytest.mark.parametrize(
    ("content", "options", "times"),
    [
        ("od,time\n1,0\n2,5\n3,9\n", {}, [0, 5, 9]),
        (",Time [h],od\n0,0,1\n1,5,2\n2,9,3\n", {}, [0, 5, 9]),
        ("od,site,hours\n3,a,9\n1,a,0\n2,a,5\n", {"group": "site"}, [0, 5, 9]),
        ("trial,time\n4,1\n5,2\n6,3\n", {"time": "trial"}, [4, 5, 6]),
        ("v,date\n2,2024-01-14\n1,2024-01-13\n3,2024-01-16\n", {}, [0, 1, 3]),
        ("when,v\n2020-W52,1\n2020-W53,2\n2021-W01,3\n", {}, [0, 7, 14]),
        ("YEAR,WEEK,v\n2018,51,1\n2018,52,2\n2019,1,3\n", {}, [0, 7, 14]),
        ("year,week,v\n2014,52,1\n2014,53,2\n2015,1,3\n", {"time": ["year", "week"]}, [0, 7, 14]),
        ("year,week,v\n2015,52,1\n2015,53,2\n2016,2,3\n", {}, [0, 7, 21]),
        ("year,week,v\n2015,51,1\n2015,52,2\n2016,1,3\n", {}, [0, 7, 14]),
        (
            "# a gauge\nwho\tdate\tv\n5s\t20d\t14n\n"
            + "".join(f"X\t2016-10-1{k}\t{k}\n" for k in (1, 2, 3)),
            {"time": "date", "observe": "v"},
            [0, 1, 2],
        ),
        ("a,b\\time\t2011 \t2012 \t2013 \nX,Y\t1 b\t2 \t3 p\n", {}, [2011, 2012, 2013]),
        ("Date,Close\n2020-01-01,$1.00\n2020-01-02,$2.00\n2020-01-03,$3.00\n", {}, [0, 1, 2]),
        ("t;v\n0;1,00 €\n1;2,00 €\n2;3,00 €\n", {}, [0, 1, 2]),
        ("well,0,5,10\nA1,1,2,3\nMeasured: 2001-01-01\n", {}, [0, 5, 10]),
        ("land,2024,2023,2020\nEast,3,2,1\n", {}, [2020, 2023, 2024]),
        ("t,TEMP,a1\n0,30,1\n1,30,2\n2,31,3\n", {}, [0, 1, 2]),
        ("t,v\n-0:30,1\n0:00,2\n0:30,3\n", {"time_unit": "hour"}, [-0.5, 0, 0.5]),
    ],
)
def test_one_two_three(read, content, options, times):
    table = read(content, **options)
    assert table.y.flatten().tolist() == [1, 2, 3]
    close(table.times, times)


def test_a_reading_that_is_called_time_is_no_clock(read):
    assert read("trial,time\n1,0.9\n2,0.4\n3,0.6\n").times.tolist() == [1, 2, 3]


SIX = "".join(
    f"{t},{c},{s},{r},{t + c + r / 7:.3f}\n"
    for c in (0, 5)
    for s in "xy"
    for r in (1, 2, 3)
    for t in range(4)
)
SIX = "time,conc,strain,rep,od\n" + SIX


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("od,time\nca. 1,0\n2,5\n3,9\n", {}, "Line 2.*'ca. 1'"),
        ("n,T\n1,20\n2,25\n3,31\n", {}, "'n', or 'T'.*--time"),
        ("year,week,v\n2018,52,1\n2018,53,2\n", {}, "Line 3.*no date"),
        ("date,remark,v\n2020-01-01,,1\n2020-01-02,<,0.05\n", {"observe": "v"}, "'remark'.*limit"),
        ("t,v\n0,1120\n1,-999\n2,460\n3,1370\n", {}, "Line 3.*--missing -999"),
        ("t,v\n0,11\n1,9999\n2,4\n3,13\n", {}, "Line 3.*--missing 9999"),
        (SIX, {"group": "conc"}, "--group 'conc' 'strain' 'rep'"),
        ("ID,TIME,AMT,DV\n1,0,9,.\n1,2,.,3\n2,0,9,.\n1,0,5,.\n", {}, "Line 5.*'ID'.*again"),
        ("ID,TIME,AMT,DV\n1,0,9,.\n1,2,.,3\n1,0,5,.\n", {}, "Line 4.*'TIME'.*falls"),
        ("ID,TIME,AMT,RATE,DV\n1,0,9,3,.\n1,2,0,0,3\n", {"inputs": "RATE"}, "'RATE'.*infusion"),
        ("ID,DAT1,TIME,AMT,DV\n1,1/13/20,8:00,9,.\n1,1/14/20,8:00,.,3\n", {}, "order of DAT1"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(pj.DataError, match=message):
        read(content, **options)


def test_a_code_can_be_a_reading_and_means_nothing_beside_a_dose(read):
    assert read("t,v\n0,1\n1,-99\n2,3\n", missing="none").y[0, 1] == -99
    close(read("ID,TIME,AMT,DV\n1,0,9,-99\n1,1,.,3\n").y.flatten(), [NAN, 3])


def test_spellings_of_one_name_are_one_series_or_get_a_notice(read):
    table = read("t,dose,v\n0,5,1\n1,5.0,2\n0,wt,1\n1,WT,2\n", group="dose")
    assert table.names == ["5", "wt", "WT"] and "['wt', 'WT']" in table.notices[0]


def test_a_code_page_is_named(read):
    content = "čas,růst\n0,1\n1,2\n".encode("cp1250")
    assert "--encoding" in read(content).notices[0] and "1252" in read(content).notices[0]
    assert read(content, encoding="cp1250").names == ["růst"]


def decayed(*ages):
    """Doses of 100, with a clearance of 2 an hour and a volume of 10."""
    return sum(10 * np.exp(-0.2 * age) for age in ages)


@pytest.mark.parametrize(
    ("content", "right"),
    [
        (
            "ID,DATE,TIME,AMT,ADDL,II,DV\n1,2021-05-10,08:00,100,5,12,.\n"
            "1,2021-05-11,08:00,.,.,.,1\n1,2021-05-12,08:00,.,.,.,1\n",
            [decayed(12, 24), decayed(12, 24, 36, 48)],
        ),
        (
            "ID,TIME,AMT,ADDL,II,DV\n1,08:00,100,1,12,.\n1,08:15,.,.,.,1\n1,08:30,.,.,.,1\n",
            [decayed(0.25), decayed(0.5)],
        ),
        *(
            (f"ID,{name},TIME,AMT,DV\n1,{first},08:00,100,.\n1,{later},10:00,.,1\n", [decayed(50)])
            for name, first, later in [
                ("DATE=DROP", "01/13/2020", "01/15/2020"),
                ("DAT1", "01/02/2020", "03/02/2020"),
                ("DAT2", "20-02-01", "20-02-03"),
                ("DAT3=DROP", "2020-01-02", "2020-03-02"),
            ]
        ),
        (
            "ID,TIME,AMT,DV\n1,0,100,.\n1,12,.,1\n1,12,100,.\n1,12,.,1\n",
            [decayed(12), decayed(12, 0)],
        ),
        ("ID,TIME,AMT,ADDL,II,DV\n1,8.02,100,1,24,.\n1,32.02,.,.,.,1\n", [decayed(24)]),
        ("ID,TIME,AMT,ADDL,II,DV\n1,0.1,100,1,0.7,.\n1,0.8,.,.,.,1\n", [decayed(0.7)]),
        ("ID,TIME,AMT,CONC=DV\n1,0,100,.\n1.0,2,.,1\n", [decayed(2)]),
        ("C,ID,TIME,AMT,DV\n.,1,0,100,.\nC outlier,1,1,.,67\n.,1,2,.,1\n", [decayed(2)]),
        ("ID,TIME,AMT,DV\n1,0,100,.\nC1,1,.,67\n1,2,.,1\n", [decayed(2)]),
    ],
)
def test_a_dosing_table_is_read_as_nonmem_reads_it(read, content, right):
    table = read(content)
    model = pj.models.Compartments(clearance=2.0, volume=10.0, observation_cov=1.0)
    found = pj.OpenLoop(model).run(table.y, table.times, events=table.events).predicted
    assert table.names == ["1"]
    close(found[~table.y.isnan()], right, 0.0, 1e-5)


def test_a_workbooks_running_sum_of_hours_and_its_formulas(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["t", "v"])
    for k, time in enumerate(np.cumsum([0] + [1 / 24] * 50).tolist()):
        book.active.append([time, "=1+1" if k == 3 else k])
        book.active.cell(k + 2, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "a.xlsx")
    table = pj.read_series(tmp_path / "a.xlsx")
    close(table.times, np.arange(51), 1e-6)
    assert table.y[0, 3].isnan() and "formulas" in table.notices[-1]
    book.active["A2"] = datetime.timedelta(minutes=-30)
    book.active["A2"].number_format = "[h]:mm:ss"
    book.save(tmp_path / "a.xlsx")
    assert pj.read_series(tmp_path / "a.xlsx").times[0] == -0.5


def test_the_far_corner_of_an_ods_file_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr(
            "content.xml",
            '<table:table><table:table-row table:number-rows-repeated="1048000"></table:table-row>'
            '<table:table-row><table:table-cell table:number-columns-repeated="89"/>'
            '<table:table-cell office:value-type="string"/></table:table-row></table:table>',
        )
    with pytest.raises(pj.DataError, match="--max-unpacked-mb"):
        pj.read_series(tmp_path / "a.ods")


def test_several_columns_name_a_series_and_label_it(read):
    table = read(SIX, "strain,genotype\nx,wild type\ny,Δlac\n", group=["conc", "strain", "rep"])
    assert table.y.shape == (12, 4, 1) and table.names[4] == "0 / y / 2"
    assert [v[4] for v in table.labels.values()] == ["0", "y", "2", "Δlac"]
    across = read("well,strain,0,5,10\nA1,x,1,2,3\nA2,y,1,2,3\n")
    assert across.labels == {"well": ["A1", "A2"], "strain": ["x", "y"]}


@pytest.mark.parametrize(
    "labels",
    [
        "well,strain,dose\nB01,y,5\na1,x,0\nA2,x,5\nH9,z,1\n",
        "My plate\n\nstrain;Well;dose\ny;B1;5\nx;A1;0\nx;A2;5\n",
        "strain,1,2,3\nA,x,x,\nB,y,,\n\ndose,1,2,3\nA,0,5,\nB,5,,\n",
        "strain\n,1,2,3\nA,x,x,\nB,y,,\ndose\n,1,2,3\nA,0,5,\nB,5,,\n",
    ],
)
def test_a_table_of_labels_or_maps_of_the_plate(read, labels):
    table = read("t,A1,A2,B1,B2\n0,1,1,1,1\n1,2,2,2,2\n", labels)
    assert table.labels == {"strain": ["x", "x", "y", ""], "dose": ["0", "5", "5", ""]}
    assert "['B2']" in table.notices[-1]


@pytest.mark.parametrize(
    ("labels", "message"),
    [("well,strain\nC5,x\n", "no column of the series' names"), ("w,s\nA1,x\nA1,y\n", "second")],
)
def test_labels_that_do_not_fit_are_refused(read, labels, message):
    with pytest.raises(pj.DataError, match=f"--labels.*{message}"):
        read("t,A1\n0,1\n1,2\n", labels)


FILES = DATA.parent / "files"
RIGHT = json.loads((FILES / "right.json").read_text()) if FILES.exists() else {}


@needs_data
@pytest.mark.parametrize("name", RIGHT)
def test_the_reference_files(name):
    right = RIGHT[name]
    options = right.get("options", {}) | ({"encoding": "cp1250"} if "1250" in name else {})
    try:
        table = pj.read_series(FILES / name, **options)
    except pj.DataError:
        assert right["or_else"].startswith("refuse")
        return
    assert right.keys() - {"or_else"}, "it should have been refused"
    assert table.names == right.get("names", table.names)
    assert table.time_unit == right.get("unit", table.time_unit)
    found = {"times": table.times, "y": table.y[..., 0].view(-1, table.y.shape[-2])}
    if table.events is not None:
        read = ~table.y[0, :, 0].isnan()
        found |= {"dose_times": table.events.times, "doses": table.events.values}
        found |= {"reading_times": table.times[read][None], "readings": table.y[:, read, 0]}
        model = pj.models.Compartments(clearance=1e-12, volume=1.0, observation_cov=1.0)
        given = pj.simulate(model, table.times, events=table.events, seed=0)[0][:, read, 0]
        found["doses_before_each_reading"] = given / table.events.values[0, 0]
    for key in found.keys() & right.keys():
        close(found[key], np.array(right[key], float))
    if "note" in right:
        assert table.times.min() == 0 and table.y.shape[-1] == 1 and table.times.max() > 5
