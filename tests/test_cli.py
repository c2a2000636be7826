"""The command line."""

import json
import signal
import subprocess
import sys

import pandas as pd
import pytest

import pyro_jackknife as pj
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
    assert code == 0 and "observation_cov[y]" in text and "native engine" in text
    first, second = (fit(NILE, "--model", "local-level", "--json")[1] for _ in range(2))
    expected = pj.JackknifeFilter(pj.models.LocalLevel()).run(*pj.datasets.nile()[:2])
    assert first == second and noise(first)["process_cov[level]"]["estimate"] == pytest.approx(
        expected.params["process_cov"].item()
    )
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "estimates.csv",
        "fit.png",
        "states.csv",
    ]
    assert pd.read_csv(tmp_path / "out" / "states.csv")["level"].tolist() == pytest.approx(
        expected.mean[:, 0].tolist()
    )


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


@pytest.mark.parametrize(
    "method", ["jackknife", "ml", "svi", pytest.param("nuts", marks=pytest.mark.slow)]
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


@pytest.mark.slow
def test_on_a_dask_scheduler(fit, own_model):
    local, remote = (
        noise(fit(NILE, "--model", own_model, "--json", *extra)[1])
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


def test_an_interrupt_leaves_earlier_output_intact(tmp_path, own_model):
    (tmp_path / "estimates.csv").write_text("earlier")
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
    assert (tmp_path / "estimates.csv").read_text() == "earlier"
