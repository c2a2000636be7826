"""The command line."""

import json
import math
import signal
import subprocess
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

import pyro_jackknife as pj
from benchmarks import growth, published
from pyro_jackknife._results.plates import plot_batch
from pyro_jackknife.cli import main

NILE = pj.datasets.path("nile")
MODEL = """
import pyro.distributions as dist
from pyro.nn import PyroSample
import pyro_jackknife as pj

print("loading")

class Level(pj.StateSpaceModel):
    states, initial_mean, initial_cov, process_cov = ("level",), 1000.0, 1e5, 1469.0

    def __init__(self):
        super().__init__()
        self.observation_cov = PyroSample(dist.LogNormal(9.0, 2.0))

    def transition(self, t, x):
        return x
"""


@pytest.fixture
def fit(capsys):
    def fit(*arguments):
        return main(["fit", *map(str, arguments)]), *capsys.readouterr()

    return fit


@pytest.fixture
def own_model(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    return f"{tmp_path / 'model.py'}:Level"


def noise(text):
    return json.loads(text)["series"]["flow"]["estimates"]


def test_the_table_the_json_and_the_files(fit, tmp_path):
    code, text, _ = fit(NILE, "--model", "local-level", "--out", tmp_path / "out")
    assert (
        code == 0 and "observation_cov[y]" in text and text.startswith("LocalLevel fitted to flow")
    )
    first, second = (fit(NILE, "--model", "local-level", "--json")[1] for _ in range(2))
    expected = pj.JackknifeFilter(pj.models.LocalLevel()).run(*pj.datasets.nile()[:2])
    assert first == second and noise(first)["process_cov[level]"]["estimate"] == pytest.approx(
        expected.params["process_cov"].item()
    )
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        ".pyro-jackknife.json",
        "estimates.csv",
        "fit.png",
        "states.csv",
    ]
    assert pd.read_csv(tmp_path / "out" / "states.csv")["level"].tolist() == pytest.approx(
        expected.mean[:, 0].tolist()
    )


def test_a_log_gets_no_progress_bars(fit, monkeypatch):
    monkeypatch.setattr("pyro_jackknife._progress.DELAY", 0.0)
    code, _, said = fit(NILE, "--model", "local-level")
    assert code == 0 and "refits" not in said and "\r" not in said


def test_a_failed_series_and_hostile_names(fit, tmp_path):
    table = pd.read_csv(NILE).rename(columns={"flow": r"=1+1$\oops$"}).assign(**{"../flat": 5.0})
    table.to_csv(tmp_path / "in.csv", index=False)
    code, text, notices = fit(
        tmp_path / "in.csv",
        "--model",
        "local-level",
        "--json",
        "--out",
        tmp_path / "out",
        "--chunk-size",
        1,
    )
    assert code == 3 and "flat" in notices
    assert {k: v["status"] for k, v in json.loads(text)["series"].items()} == {
        r"=1+1$\oops$": "ok",
        "../flat": "flat",
    }
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out"]
    for name in ("estimates.csv", "states.csv"):
        assert pd.read_csv(tmp_path / "out" / name)["series"][0].startswith("'=")


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["jackknife", "ml", "bayes", "svi", pytest.param("nuts", marks=pytest.mark.slow)]
)
def test_the_users_own_model(fit, own_model, method, tmp_path):
    code, text, _ = fit(
        NILE, "--model", own_model, "--method", method, "--json", "--out", tmp_path / "out"
    )
    found = noise(text)["observation_cov"]
    assert (
        code == 0
        and found["lower"] < 15_099 < found["upper"]
        and 13_500 < found["estimate"] < 16_500
    )


@pytest.mark.parametrize("method", ["jackknife", "ml"])
def test_the_flag_that_an_outliers_note_names_mends_the_fit(fit, method, tmp_path):
    table = pd.read_csv(NILE)
    table.loc[60, "flow"] *= 10
    table.to_csv(tmp_path / "slip.csv", index=False)
    command = tmp_path / "slip.csv", "--model", "local-level", "--method", method
    assert "Add --gate 4" in fit(*command)[1]
    found = noise(fit(*command, "--gate", 4, "--json")[1])["observation_cov[y]"]
    assert found["estimate"] == pytest.approx(15_099, rel=0.2)  # Durbin and Koopman's value


def test_a_gate_is_not_advised_to_one_who_has_it(fit):
    plate = pj.datasets.path("ecoli_plate")
    flags = "--observe A10 --model richards --blank 0.12 --window 2 12 --gate 4"
    text = fit(plate, *flags.split())[1]
    assert "jumps at row 4" in text and "--gate" not in text


def test_a_prior_replaces_a_guess_an_unset_noise_or_another_prior(fit, own_model):
    for model in (own_model, "local-level"):
        narrow = ["--method", "bayes", "--prior", "observation_cov=Uniform(20000, 21000)"]
        code, text, _ = fit(NILE, "--model", model, "--json", *narrow)
        found = next(v for k, v in noise(text).items() if k.startswith("observation_cov"))
        assert code == 0 and 20_000 < found["lower"] < found["upper"] < 21_000
    code, text, _ = fit(
        NILE,
        "--model",
        "logistic",
        "--method",
        "bayes",
        "--prior",
        "rate=lognormal(-3,0.01)",
        "--json",
    )
    assert noise(text)["rate"]["estimate"] == pytest.approx(0.0498, rel=0.02)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("process_cov", "write a name, a law"),
        ("process_cov=print(1)", "The laws are Normal"),
        ("process_cov=Normal(0,exit())", "do not suit Normal"),
        ("process_cov=LogNormal(0,-1)", "do not suit LogNormal"),
        ("rate=Normal(0,1)", "there is no 'rate'"),
    ],
)
def test_a_bad_prior_is_refused(fit, prior, message):
    code, _, said = fit(NILE, "--model", "local-level", "--method", "bayes", "--prior", prior)
    assert code == 2 and message in said


@pytest.mark.slow
@pytest.mark.parametrize("method", ["jackknife", "bayes"])
def test_on_a_dask_scheduler(fit, own_model, method):
    local, remote = (
        noise(fit(NILE, "--model", own_model, "--method", method, "--json", *extra)[1])
        for extra in ([], ["--scheduler", "local"])
    )
    assert remote["observation_cov"] == pytest.approx(local["observation_cov"])


def test_two_outputs_and_fixed_values(fit):
    code, text, notices = fit(
        pj.datasets.path("hare_lynx"),
        "--model",
        "lotka-volterra",
        "--method",
        "lsq",
        "--set",
        "gamma=0.8",
    )
    assert (
        code == 0
        and "hare, lynx as the outputs prey, predator" in notices
        and "alpha" in text
        and "gamma" not in text
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model", "nope"], "logistic, local-level"),
        (["--model", "logistic", "--observe", "nope"], "'year', 'flow'"),
        (["--model", "logistic", "--method", "nuts"], "need a prior or a value for `rate`"),
        (["--model", "local-level", "--method", "ukf"], "`observation_cov` are not set"),
        (["--model", "lorenz63"], "--observe"),
        (["--model", "logistic", "--set", "rate=x"], "--set rate"),
        (["--model", "logistic", "--out", NILE], "--out"),
    ],
)
def test_bad_input(fit, arguments, message):
    code, text, error = fit(NILE, *arguments)
    assert code == 2 and not text and message in error


@pytest.mark.slow
def test_an_interrupt_leaves_earlier_output_intact(tmp_path, own_model):
    assert main(["fit", str(NILE), "--model", "local-level", "--out", str(tmp_path)]) == 0
    earlier = (tmp_path / "estimates.csv").read_text()
    command = [
        sys.executable,
        "-m",
        "pyro_jackknife",
        "fit",
        NILE,
        "--model",
        own_model,
        "--method",
        "nuts",
        "--out",
        tmp_path,
    ]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        while "loading" not in child.stderr.readline():
            assert child.poll() is None
        child.send_signal(signal.SIGINT)
        assert "Traceback" not in child.stderr.read() and child.wait() == 130
    assert (tmp_path / "estimates.csv").read_text() == earlier


def test_it_writes_over_and_removes_only_what_it_wrote(fit, tmp_path):
    def run(file):
        return fit(file, "--model", "local-level", "--out", tmp_path)

    (own := tmp_path / "states.csv").write_bytes(NILE.read_bytes())
    (tmp_path / "batch.png").write_text("a picture of the user's")
    assert run(own)[0] == 2 and "is an input" in run(own)[2]
    assert run(NILE)[0] == 2 and own.read_bytes() == NILE.read_bytes()
    own.rename(tmp_path / "data.csv")
    assert run(tmp_path / "data.csv")[0] == 0 and run(NILE)[0] == 0
    assert (tmp_path / "batch.png").read_text() == "a picture of the user's"
    (tmp_path / "estimates.csv").write_text("edited since")
    assert run(NILE)[0] == 2 and (tmp_path / "estimates.csv").read_text() == "edited since"


def test_from_a_long_table_to_estimates_by_condition(fit, tmp_path):
    y = growth.plate("Logistic", torch.tensor([1.0, 1.02, 0.98, 0.5, 0.51, 0.49] * 2), 0)[0]
    rows = [
        (v, "=mutant" if k % 6 > 2 else "wt", 5 * (k > 5), k % 3, t)
        for k in range(12)
        for t, v in zip(growth.TIMES.tolist(), y[k, :, 0].tolist(), strict=True)
    ]
    pd.DataFrame(rows, columns=["od", "strain", "dose", "rep", "hours"]).to_csv(
        file := tmp_path / "in.csv", index=False
    )
    flags = "--model logistic --blank 0.1 --group strain dose rep --by strain dose --control wt"
    code, text, _ = fit(file, *flags.split(), "--out", tmp_path, "--window", 0, 20)
    assert code == 0 and text.startswith("Logistic fitted to 12 series of od, hours 0 to 20")
    for name in ("estimates", "states", "derived"):
        assert set(pd.read_csv(tmp_path / f"{name}.csv")["strain"]) == {"wt", "'=mutant"}
    contrasts = pd.read_csv(tmp_path / "contrasts.csv").query("parameter == 'rate'")
    assert contrasts["control"].tolist() == ["wt / 0", "wt / 5"]
    assert contrasts["estimate"].tolist() == pytest.approx([-0.35, -0.35], abs=0.01)
    found = json.loads(fit(file, *flags.split(), "--json")[1])
    assert found["series"]["wt / 0 / 1"]["labels"] == {"strain": "wt", "dose": "0", "rep": "1"}
    assert len(found["conditions"]) == 2 * len(found["contrasts"])
    assert (tmp_path / "conditions.png").exists()


PLATE = pj.datasets.path("ecoli_plate")


@pytest.mark.slow
def test_several_models_are_ranked_in_one_screenful_and_a_rerun_leaves_nothing_stale(fit, tmp_path):
    code, text, said = fit("--out", tmp_path, "--model", "logistic", "gompertz", PLATE)
    lines = text.splitlines()
    assert code == 0 and len(lines) <= 24 and lines[0].startswith("Gompertz fitted to A1")
    assert "poor fit" in lines[0] and "doubling_time" in text
    assert "blank is estimated" in said and "\nblank " in text
    ranking = pd.read_csv(tmp_path / "ranking.csv")
    assert len(ranking) == 192 and ranking["series"][0] == "A1" and ranking["delta"][0] == 0
    (tmp_path / "population.csv").write_text("the user's own")
    assert fit(NILE, "--model", "local-level", "--out", tmp_path)[0] == 0
    left = {path.name for path in tmp_path.glob("[a-z]*")}
    assert left == {"estimates.csv", "states.csv", "fit.png", "population.csv"}


@pytest.mark.slow
def test_only_the_best_of_several_models_gives_notices(fit, tmp_path):
    pd.read_csv(PLATE).iloc[:, :4].assign(still=0.1).to_csv(tmp_path / "in.csv", index=False)
    notices = fit("--blank", "--model", "logistic", "gompertz", tmp_path / "in.csv")[2]
    assert notices.count("series 'still' is flat") == 1


@pytest.mark.parametrize("chunk", [1, 9])
def test_messages_name_the_series(fit, tmp_path, chunk):
    pd.read_csv(NILE).assign(still=5.0).to_csv(tmp_path / "in.csv", index=False)
    notices = fit(tmp_path / "in.csv", "--model", "local-level", "--chunk-size", chunk)[2]
    assert "series 'still' is flat" in notices and "Counting" not in notices


def test_a_population_from_a_dosing_table(fit, tmp_path):
    rows = published.table("nlme", "Phenobarb")
    columns = {"ID": "Subject", "TIME": "time", "AMT": "dose", "DV": "conc", "WT": "Wt"}
    table = pd.DataFrame({k: rows[v] for k, v in columns.items()})
    table = table.assign(EVID=table["AMT"].notna() * 1, MDV=table["DV"].isna() * 1)
    table.to_csv(tmp_path / "in.csv", index=False, na_rep=".")
    options = ["--model", "compartments", "--noise", "proportional", "--covariates", "WT"]
    options += ["--random", "clearance", "volume"]
    code, text, _ = fit(tmp_path / "in.csv", *options, "--json", "--out", tmp_path)
    found = json.loads(text)
    nested = pj.Population(pj.OpenLoop(published.Phenobarbital()), ("a", "b"))
    data = published.phenobarbital()
    expected = nested.run(**data | {"params": data["params"] | {"c": 0.0}})
    assert code == 0 and len(found["series"]) == 59
    total = math.fsum(v["log_likelihood"] for v in found["series"].values())
    assert total == pytest.approx(expected.log_likelihood.sum().item(), abs=1e-3)
    assert found["population"]["clearance"]["estimate"] == pytest.approx(
        expected.population.params["a"].item(), 1e-3
    )
    assert (tmp_path / "population.png").exists() and (tmp_path / "population.csv").exists()
    text = fit(tmp_path / "in.csv", *options)[1]
    assert "Shrinkage" in text and len(text.splitlines()) <= 24


@pytest.mark.parametrize(
    "flags",
    [
        "--seed 99999999999999999999999",
        "--chunk-size 0",
        "--max-columns nan",
        "--header-line -1",
        "--set =",
        "--set observation_cov=-1",
        "--set process_cov=1,2,3",
        "--device nope",
        "--separator ab",
        "--encoding hex",
        "--time-unit fortnight",
        "--table 0",
        "--blank",
        "--gate 0.5",
        "--gate 4 --method lsq",
        "--by strain",
        "--control wt",
        "--window 1 2",
        "--labels nowhere.csv",
        "--random nope",
        "--random process_cov --method etkf",
        "--covariates flow",
        "--model lorenz63",
        "--model structural --period 0",
        "--out /proc/nowhere",
    ],
)
def test_a_bad_flag_gets_a_message(flags, capsys):
    try:
        code = main(["fit", str(NILE), "--model", "local-level", *flags.split()])
    except SystemExit as stop:
        code = stop.code
    assert code == 2 and "error: " in capsys.readouterr().err


def test_an_interrupt_while_torch_is_imported():
    command = [
        sys.executable,
        "-Ximporttime",
        "-m",
        "pyro_jackknife",
        "fit",
        NILE,
        "--model",
        "sir",
    ]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        while "torch" not in child.stderr.readline():
            assert child.poll() is None
        child.send_signal(signal.SIGINT)
        assert "Traceback" not in child.stderr.read() and child.wait() == 130


def test_wells_are_drawn_in_place_and_no_band_is_clipped():
    y, times, _ = pj.datasets.ecoli_plate()
    model = pj.models.LocalLevel(
        initial_mean=0.0, initial_cov=1e6, process_cov=1e-3, observation_cov=1e-4
    )
    result = pj.EKF(model).run(y[:2], times)
    (axis,) = plot_batch(result, ["C7", "A01"]).axes
    assert [tuple(map(int, text.get_position())) for text in axis.texts] == [(6, 2), (0, 0)]
    for figure in (result.plot(), pj.JackknifeFilter(pj.models.Logistic()).run(y[0], times).plot()):
        for axis in [axis for axis in figure.axes if axis.collections]:
            band, (low, high) = (
                np.concatenate([p.vertices for p in axis.collections[0].get_paths()]),
                axis.get_ylim(),
            )
            assert low <= band[:, 1].min() and band[:, 1].max() <= high < 100
    plt.close("all")


def test_a_name_is_drawn_with_a_font_that_has_it_or_gets_a_notice():
    result = pj.JackknifeFilter(pj.models.LocalLevel()).run(pj.datasets.nile().y)
    with warnings.catch_warnings(action="error"):
        result.plot(title="\u2322").canvas.draw()  # of matplotlib's own fonts, only STIX has it
    with pytest.warns(UserWarning, match="missing from font"):
        result.plot(title="\U000f1234").canvas.draw()
    plt.close("all")
