"""With no options, an input gets the right answer or a refusal that names the fix."""

import math
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from dateutil import tz
from scipy.integrate import quad

import pyro_jackknife as pj

from ..common import FILTERS, NAN, ROOT, close, draws, every_filter, make, tensor, unknown, walk

Compartments = pj.models.Compartments
LocalLevel = pj.models.LocalLevel
SURE = {"initial_mean": 0.0, "initial_cov": 0.0, "process_cov": 0.0, "observation_cov": 1.0}
UNIT = SURE | {"initial_cov": 1.0, "process_cov": 1.0}
TABLE = tensor([0.0] * 5 + [20.0] + [0.0] * 40)
PULSES = {
    "box": lambda t: torch.where((t > 1.1) & (t < 1.6), 20.0, 0.0),
    "distance": lambda t: 20.0 * ((t - 5.3).abs() < 0.1),
    "daily": lambda t: 20.0 * (t % 7 > 6.8),
    "triangle": lambda t: 20 * torch.relu(1 - 5 * (t - 3).abs()),
    "bell": lambda t: 20 * torch.exp(-(((t - 3) / 0.05) ** 2)),
    "sine": lambda t: 20.0 * (t.sin() > 0.99),
    "table": lambda t: TABLE[(4 * t).long()],
}


@pytest.mark.parametrize("name", PULSES)
def test_no_step_passes_over_a_pulse(name):
    pulse = PULSES[name]
    model = make(drift=lambda self, t, x: -0.1 * x + pulse(t), **SURE)
    t = (torch.arange(800_000, dtype=torch.float64) + 0.5) / 100_000
    exact = (pulse(t) * (0.1 * (t - 8)).exp()).sum() / 100_000
    for method in (pj.EKF, pj.OpenLoop):
        close(method(model).run([NAN, NAN], [0, 8]).mean[1], exact, 0, 1e-3)


@pytest.mark.parametrize("index", [np.arange(1871, 1971), pd.RangeIndex(1871, 1971), None])
def test_an_index_of_years_is_the_times(index):
    y, times, _ = pj.datasets.nile()
    series = pd.Series(y[:, 0], times.numpy() + 0.0 if index is None else index)
    method = pj.JackknifeFilter(LocalLevel())
    ahead = method.run(series).forecast([1980])
    close(ahead.predicted_std, method.run(y, times).forecast([1980]).predicted_std)
    assert 190 < ahead.predicted_std < 230


def test_an_index_that_is_no_times_is_ignored_or_refused():
    method = pj.EKF(LocalLevel(**UNIT))
    close(method.run(pd.Series([1.0, 2, 3], [2, 0, 1])).times, [0, 1, 2])
    for index in ([1972, 1971, 1970], [0.5, 2.5, 1.0]):
        with pytest.raises(ValueError, match="sort the rows"):
            method.run(pd.Series([1.0, 2, 3], index))


def test_a_declaration_is_obeyed_or_refused():
    with pytest.raises(pj.ModelError, match="accumulators"):
        pj.EKF(walk(accumulators=("z",))).run([1.0])
    for interval in (tensor(0.5), np.float32(0.5)):
        model = walk(transition=lambda self, t, x: x + self.transition_interval)
        model.transition_interval = interval
        close(pj.EKF(model).run([NAN, NAN], [0, 3]).mean[1], 3.0)
    drawn = walk(
        transition=lambda self, t, x: pyro.sample("x", dist.Normal(x, 1.0)),
        proposal=lambda self, t, x: pyro.sample("x", dist.Normal(x, 1.0)),
    )
    with pytest.raises(pj.ModelError, match=r"proposal\(t, x, y\)"):
        pj.BranchingFilter(drawn).run([1.0, 2.0])


@every_filter
@pytest.mark.parametrize("shift", [5.0, -3.0])
def test_a_gate_counts_each_sensor_s_own_run(name, shift):
    model = walk(("a", "b"), initial_cov=0.01, process_cov=1e-4, observation_cov=0.01)
    y = torch.full((160, 2), NAN, dtype=torch.float64)
    y[::2, 0] = shift * (torch.arange(0, 160, 2) >= 100)
    silent = FILTERS[name](model, gate=4, on_failure="ignore").run(y)
    y[1::2, 1] = 0.0
    both = FILTERS[name](model, gate=4, on_failure="ignore").run(y)
    assert both.outliers.nonzero()[:, 0].tolist() == [100, 102, 104]
    if "Branching" not in name:  # no particle can follow such a leap
        close(both.mean[-1, 0], silent.mean[-1, 0], 0.1)
        close(both.mean[-1, 0], shift, 0.3)


@every_filter
@pytest.mark.parametrize("row", [(50.0, 1.0), (1.0, -9.0)])
def test_a_gate_keeps_the_sound_reading_of_a_row(name, row):
    model = walk(("a", "b"), observation_cov=0.01)
    result = FILTERS[name](model, gate=4).run(tensor([row]))
    sound = tensor(row) == 1
    close(result.mean[0], torch.where(sound, 1 / 1.01, 0.0), 0.06)
    close(result.std[0], torch.where(sound, (0.01 / 1.01) ** 0.5, 1.0), 0.06)


def test_a_gate_drops_sensors_of_one_state_that_disagree():
    model = walk(observed=("a", "b"), observe=lambda self, t, x: x.expand(2), initial_cov=1e4)
    assert pj.EKF(model, gate=4).run(tensor([[0.0, 30.0]])).outliers.all()


def infused():
    return Compartments(infusion=True, clearance=2.0, volume=20.0, observation_cov=0.01)


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_inputs_that_run_before_the_first_reading_ask_for_a_start(interpolation):
    inputs = pj.Inputs([0, 1, 6, 10], [10, 20, 10, 0], interpolation)
    with pytest.raises(ValueError, match="start_time"):
        pj.OpenLoop(infused()).run([NAN] * 3, [2, 4, 8], inputs=inputs)
    if interpolation == "hold":
        found = pj.OpenLoop(infused()).run([NAN] * 3, [2, 4, 8], inputs=inputs, start_time=0)
        close(found.predicted[:, 0], [1.38, 2.94, 4.36], 0.005)


@pytest.mark.parametrize("start", [None, -1.0])
def test_an_input_is_not_held_backwards(start):
    method, rows = pj.OpenLoop(infused()), ([NAN] * 4, [0, 2, 4, 6])
    with pytest.raises(ValueError, match="inputs begin at 5"):
        method.run(*rows, inputs=pj.Inputs([5, 7], [10, 0]), start_time=start)
    found = method.run(*rows, inputs=pj.Inputs([-1, 5, 7], [0, 10, 0]), start_time=start)
    close(found.predicted[:, 0], [0, 0, 0, 5 * (1 - math.exp(-0.1))], 1e-6)


def dosed(**members):
    return Compartments(**{"clearance": 0.5, "volume": 2.0, "observation_cov": 0.01} | members)


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("dose", [0.3, 0.7])
@pytest.mark.parametrize("form", ["float32", "multiples", "sums"])
def test_times_that_differ_by_round_off_are_tied(form, dose, first):
    exact = [k / 10 for k in range(1, 10)]
    times = {
        "float32": torch.tensor(exact),
        "multiples": 0.1 * np.arange(1, 10),
        "sums": np.full(9, 0.1).cumsum(),
    }[form]
    method, events = pj.OpenLoop(dosed()), pj.Events([0, dose], [10, 10], first)
    right = method.run([NAN] * 9, exact, events=events).predicted
    close(method.run([NAN] * 9, times, events=events).predicted, right, 1e-5)
    state = method.run([NAN] * 2, times[:2], events=events).state
    close(method.run([NAN] * 7, times[2:], state=state).predicted, right[2:], 1e-5)


@pytest.mark.parametrize(("when", "amount"), [(1.5, 99.0), (2.5, 11.0)])
def test_a_stream_refuses_a_dose_that_it_has_passed(when, amount, tmp_path):
    method, given = pj.EKF(dosed()), pj.Events([0, 2.5], [10, 10])
    pj.save(method.run([3.9, 3.0, 6.8], [1, 2, 3], events=given).state, tmp_path / "state")
    state = pj.load(tmp_path / "state")
    close(
        method.step(NAN, 4, events=given, state=state).mean, method.step(NAN, 4, state=state).mean
    )
    with pytest.raises(ValueError, match="has not had"):
        method.step(NAN, 4, events=pj.Events([0, when], [10, amount]), state=state)


@pytest.mark.parametrize(
    "law",
    [
        lambda x: dist.Bernoulli(1.5 * x),
        lambda x: dist.Bernoulli(-0.5 * x),
        lambda x: dist.Gamma(1.0, -x),
        lambda x: dist.Exponential(-x),
        lambda x: dist.Categorical(torch.zeros(3) * x),
        lambda x: dist.Normal(1.0, -x),
        lambda x: dist.Laplace(1.0, -x),
        lambda x: dist.Uniform(x, -x),
        lambda x: dist.StudentT(3.0, 0.0, -x),
    ],
)
def test_a_draw_from_no_law_fails_its_series(law):
    def transition(self, t, x):
        return torch.where(pyro.sample("draw", law(x)) > 0.5, x, 2 * x)

    with pyro.validation_enabled(False), pytest.raises(pj.FilterError, match="broke down"):
        pj.simulate(make(transition=transition, **SURE | {"initial_mean": 1.0}), range(3))


@pytest.mark.parametrize("inner", [pj.EKF, pj.UKF])
def test_a_dual_filter_takes_doses(inner):
    events, times = pj.Events([0.0], [10.0]), torch.arange(1.0, 11)
    y = pj.simulate(dosed(process_cov=1e-4), times, events=events, seed=0)[1]
    model = dosed(clearance=unknown(0.4), process_cov=1e-4)
    fit = pj.Dual(inner(model)).run(y, times, events=events)
    close(fit.params["clearance"], 0.5, 0.07 if fit.status == "ok" else 0.15)
    assert fit.status == "ok" or inner is pj.UKF


@pytest.mark.parametrize("name", ["below", "above", "std"])
def test_what_is_known_of_the_readings_is_matched_by_label(name):
    y = pd.Series([1.0, 5, 2, 3], pd.date_range("2024-01-01", periods=4))
    marks = pd.Series([0.0, 1, 0, 0], y.index)

    def score(marks):
        return pj.KalmanFilter(LocalLevel(**UNIT)).run(pj.Readings(y, **{name: marks}))

    close(score(marks[::-1]).log_likelihood, score(marks.to_numpy()).log_likelihood)
    if name == "below":
        close(score(marks[::-1]).log_likelihood, -5.18, 0.005)
    with pytest.raises(ValueError, match="index of"):
        score(marks.shift(1, "D"))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["EKF", "EnKF"])
def test_ctrl_c_stops_very_many_fixed_steps(method):
    program = f"""
import signal, torch, pyro_jackknife as pj
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
model = pj.models.LotkaVolterra(initial_mean=1.0, initial_cov=0.01, process_cov=0.0,
                                observation_cov=1.0)
method = pj.{method}(model, max_step=1e-6, on_failure="ignore")
method.run(torch.ones(20, 2), 1e-6 * torch.arange(20))
print(flush=True)
try:
    method.run(torch.ones(20, 2), 500 * torch.arange(20))
except KeyboardInterrupt:
    print("stopped")
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE) as child:
        try:
            child.stdout.readline()
            time.sleep(4)
            child.send_signal(2)
            assert b"stopped" in child.communicate(timeout=30)[0]
        finally:
            child.kill()


def test_names_and_numbers_of_other_types():
    y = pj.datasets.nile().y
    method = pj.MaximumLikelihood(pj.EKF(LocalLevel()))
    fits = {("level", 1): method.run(y), 7: method.run(y, params={"process_cov": 0.0})}
    assert list(pj.rank(fits).index) == [("level", 1), 7]
    assert list(pj.rank(fits, by_series=True).index.get_level_values("model")) == [("level", 1), 7]
    for horizons in (np.int64(2), torch.tensor([2])):
        assert pj.backtest(pj.EKF(LocalLevel(**UNIT)), y, horizons=horizons).horizons == (2,)
    with pytest.raises(ValueError, match="below 1"):
        fits[7].profile(level=1)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is read from Linux")
def test_a_limit_on_the_address_space_is_heeded():
    program = f"""
import resource, pyro_jackknife as pj
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
model, y = pj.models.LocalLevel(**{UNIT}), [0.0] * 10
for job in (
    lambda: pj.simulate(model, range(10), batch=10**9),
    lambda: pj.EKF(model).run(y).sample_paths(10**9),
    lambda: pj.BranchingFilter(model, 10**9).run(y),
    lambda: pj.EKF(model).run(y).sample_readings(2 * 10**7),
):
    try:
        job()
    except MemoryError as error:
        print(error)
"""
    lines = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)
    lines = lines.splitlines()
    assert len(lines) == 4 and "fewer particles" in lines[2]
    assert all(float(line.split("there are ")[1].split()[0]) < 3 for line in lines)


@pytest.mark.parametrize("solver", ["dopri8", "dopri5"])
def test_an_outside_solver_stops_at_the_end_of_its_gap(solver):
    options = {"solver": solver, "engine": "torch", "rtol": 1e-10}
    decay = make(drift=lambda self, t, x: -x * x, **SURE | {"initial_mean": 1.0})
    close(pj.OpenLoop(decay, **options).run([NAN, NAN], [0, 3]).mean[1], 0.25, 1e-9)
    root = make(drift=lambda self, t, x, u: u.sqrt() + 0 * x, inputs=("u",), **SURE)
    falling = pj.Inputs([0, 1], [1, 0.01], "linear")
    found = pj.OpenLoop(root, **options).run([NAN, NAN], [0, 1], inputs=falling)
    close(found.mean[1], quad(lambda t: (1 - 0.99 * t) ** 0.5, 0, 1)[0], 1e-7)


@pytest.mark.parametrize(
    "zone", [tz.gettz("Europe/Oslo"), tz.tzutc(), tz.tzoffset(None, -5400), "Asia/Tokyo"]
)
def test_dates_in_any_kind_of_zone_and_far_ahead(zone, tmp_path):
    dates = pd.date_range("1900-03-28", periods=4, tz=zone)
    model = LocalLevel(**UNIT)
    pj.save(pj.EKF(model).run(pd.Series([1.0, 2, 3, 4], dates)), tmp_path / "run")
    result = pj.load(tmp_path / "run", model)
    assert list(result.dates) == list(dates) and list(result.dates.hour) == [0] * 4
    assert result.forecast([400 * 365.25 + 0.3]).dates[0].year == 2300


@pytest.mark.parametrize("count", [1, 2])
def test_a_sure_zero_before_the_dose_changes_nothing(count):
    times, events = tensor([0, 0.5, 1, 2, 4, 6, 9, 12]), pj.Events([0.0], [10.0])
    known = {"exchange": [0.3], "peripheral": [2.0]} if count > 1 else {}
    model = Compartments(count, oral=True, noise="proportional", **known)
    truth = {"clearance": 0.5 * (0.3 * draws(8)).exp(), "volume": 2.0, "absorption": 1.5}
    y = pj.simulate(model, times, events=events, params=truth | {"proportional": 0.1}, seed=0)[1]
    for method in (
        pj.MaximumLikelihood(pj.OpenLoop(model)),
        pj.Population(pj.OpenLoop(model), "clearance"),
    ):
        whole, rest = (
            method.run(y[:, first:], times[first:], events=events, on_failure="ignore")
            for first in (0, 1)
        )
        assert not whole.failed.any()
        close(whole.params["clearance"], rest.params["clearance"], 0, 1e-3)
