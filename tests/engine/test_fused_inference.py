"""Whole fits on a device: where they run, how often they wait, and what they allocate."""

import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample

import pyro_jackknife as pj
from pyro_jackknife._engine.fused import checked, device
from pyro_jackknife._io import chunks
from pyro_jackknife._sampling.smc import Sampler

from ..common import UNIT, close, draws, make, walk
from ..stand_in import BACK_ENDS, LAUNCHES, PLACES, WAITS, on, stand_in

CPU = torch.device("cpu")
RATE = PyroSample(dist.LogNormal(0.0, 0.5))
NOISE = {"initial_mean": 0.1, "initial_cov": 1e-4, "process_cov": 1e-3, "observation_cov": 1e-3}
FILTERS = {
    "flow": lambda: pj.EKF(pj.models.Logistic(RATE, 1.0, **NOISE)),
    "drift": lambda: pj.EKF(growth()),
    "particles": lambda: pj.BranchingFilter(growth(), 16, seed=0, on_failure="ignore"),
}


def growth():
    return make(drift=lambda self, t, x: self.rate * x * (1 - x), rate=RATE, **NOISE)


def curves(count, rows):
    times = torch.linspace(0, 6, rows, dtype=torch.float64)
    return pj.simulate(growth(), times, params={"rate": 1.2}, batch=count, seed=0)[1], times


@pytest.fixture
def sampling(monkeypatch):
    """The waits of the sampler, and the numbers that each of its calls of the density allocates."""
    found = {"waits": 0, "calls": []}
    sample, scored = Sampler.sample, Sampler._scored

    def counted_sample(*args):
        before = WAITS.total()
        result = sample(*args)
        found["waits"] += WAITS.total() - before
        return result

    def counted_call(*args):
        before = LAUNCHES["numbers"]
        result = scored(*args)
        found["calls"].append(LAUNCHES["numbers"] - before)
        return result

    monkeypatch.setattr(Sampler, "sample", counted_sample)
    monkeypatch.setattr(Sampler, "_scored", counted_call)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("place", BACK_ENDS)
def test_bayes_gives_the_posterior_of_the_native_engine(place):
    y, times = curves(3, 40)
    model = pj.models.Logistic()
    fused = pj.Bayes(pj.EKF(model, engine="fused")).run(y.to(place), times)
    native = pj.Bayes(pj.EKF(model)).run(y, times)
    assert fused.engine == "fused"
    close(fused.log_evidence.cpu(), native.log_evidence, 1e-4)
    for name, value in native.quantiles([0.025, 0.5, 0.975]).items():
        close(fused.quantiles([0.025, 0.5, 0.975])[name].cpu(), value, 1e-9, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_the_sampler_waits_once_for_each_call(name, sampling):
    y, times = curves(2, 6)
    method = pj.Bayes(FILTERS[name](), 200)
    right = method.run(y, times)
    with stand_in() as place:
        method.run(y.to(place), times)  # a new kernel is checked against the CPU
        sampling.update(waits=0, calls=[])
        found = method.run(y.to(place), times).log_evidence.cpu()
    close(found, right.log_evidence, 1e-6)
    # Beside those: to start each step of tempering, to end them, and to judge the islands.
    assert 0 < sampling["waits"] <= len(sampling["calls"]) + 3


@pytest.mark.slow
def test_a_call_holds_the_rows_for_each_series_and_not_for_each_lane(sampling):
    allocated = []
    for rows in (20, 200):
        y, times = curves(4, rows)
        with stand_in() as place:
            for _ in range(2):
                sampling["calls"].clear()
                pj.Bayes(FILTERS["flow"]()).run(y.to(place), times, keep="none")
        allocated.append(sampling["calls"][0])
    # A row has a reading for each series and four shared numbers. Two copies are made of it.
    assert 0 < allocated[1] - allocated[0] <= 2 * (4 + 4) * 180


@pytest.mark.slow
def test_particles_never_wait_between_rows():
    waits = []
    for rows in (5, 5, 50):
        y, times = curves(2, rows)
        with stand_in() as place:
            WAITS.clear()
            FILTERS["particles"]().run(y.to(place), times, params={"rate": 1.0})
        waits.append(WAITS.total())
    assert waits[1] == waits[2]


@pytest.mark.parametrize("place", PLACES)
def test_particles_that_need_the_stiff_solver_get_it(place):
    model = make(drift=lambda self, t, x: -1e5 * (x - t), **UNIT)
    method = pj.BranchingFilter(model, 8, seed=0)
    with on(place) as there:
        found = method.run(draws(3, 1).to(there)).mean.cpu()
    close(found, method.run(draws(3, 1)).mean, 1e-6)


@pytest.mark.parametrize("place", PLACES)
def test_a_fit_that_would_compile_for_long_is_left_to_the_cpu(place):
    model = pj.models.Lorenz96(5)
    times = torch.arange(40, dtype=torch.float64) / 20
    y = pj.simulate(pj.models.Lorenz96(5, 8.0, **UNIT), times, seed=0)[1]
    method = pj.JackknifeFilter(model, on_failure="ignore")
    with on(place) as there, pytest.warns(pj.EngineWarning) as heard:
        found = method.run(y.to(there), times).params["forcing"]
        assert found.device.type == there.type
        found = found.cpu()
    assert all("The CPU's native engine does" in str(v.message) for v in heard)
    close(found, method.run(y, times).params["forcing"], 1e-5)


@pytest.mark.parametrize("place", PLACES)
def test_a_long_compile_is_announced(place, monkeypatch):
    monkeypatch.setattr(checked, "SMALL_STEP", 10)
    with on(place) as there, pytest.warns(pj.EngineWarning, match="Compiling a kernel"):
        pj.EKF(walk(transition=lambda self, t, x: x.sin().sin())).run(draws(3).to(there))


@pytest.mark.parametrize("place", PLACES)
def test_a_population(place):
    y, times = curves(6, 8)
    model = pj.models.Logistic(capacity=1.0, initial_mean=0.1)
    method = pj.Population(pj.OpenLoop(model, on_failure="ignore"), "rate")
    with on(place) as there:
        found = method.run(y.to(there), times).params["rate"].cpu()
    close(found, method.run(y, times).params["rate"], 1e-5)


@pytest.mark.parametrize("place", PLACES)
def test_guides_with_their_priors_on_the_cpu(place):
    model = walk(process_cov=PyroSample(dist.LogNormal(0.0, 1.0)))

    def medians(y):
        def program():
            noise = pyro.param("noise", y.new_zeros(())).exp()
            return pj.EKF(model).pyro_model(y, params={"observation_cov": noise})

        pyro.clear_param_store()
        fit = pj.MaximumLikelihood(pj.EKF(model, on_failure="ignore")).run(y)
        guides = pj.guide_from_result(fit, program), pj.AutoJackknife(program).fit()
        guides[0]()
        return torch.stack([guide.median()["process_cov"] for guide in guides])

    y = draws(60).cumsum(0) + draws(60, seed=1)
    with on(place) as there:
        found = medians(y.to(there))
    close(found, medians(y), 1e-3)


@pytest.mark.parametrize("place", PLACES)
def test_smc_draws_on_the_device(place, sampling):
    def program(y):
        mean = pyro.sample("mean", dist.Normal(y.new_zeros(()), y.new_ones(())))
        with pyro.plate("rows", len(y), device=y.device):
            pyro.sample("y", dist.Normal(mean, y.new_ones(())), obs=y)

    y = draws(24) + 1
    with on(place) as there:
        found = pj.SMC(program).run(y.to(there)).get_samples()["mean"]
        assert found.device.type == there.type
        found = found.cpu()
    close(found.mean(), y.sum() / 25, 0.03)
    close(found.std(), 0.2, 0.02)
    assert sampling["waits"] <= len(sampling["calls"]) + 3


def test_a_full_device_is_an_error_and_not_the_end_of_the_process(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda place: (1e6, 1e9))
    with pytest.raises(MemoryError, match="run_in_chunks"):
        device.make_room(torch.device("cuda", 0), 1000)


def test_the_driver_is_sought_by_the_name_that_every_machine_has(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(os, "environ", {})
    device.backend_of(CPU)
    assert os.environ == {"DRJIT_LIBCUDA_PATH": "libcuda.so.1"}


def test_chunks_keep_every_worker_busy(monkeypatch):
    everyone, run = threading.Barrier(64, timeout=60), chunks._Chunk.run
    monkeypatch.setattr(chunks._Chunk, "run", lambda self: (everyone.wait(), run(self))[1])
    y, method = draws(64, 3, 1), pj.EKF(walk())
    with ThreadPoolExecutor(64) as pool:
        result = pj.run_in_chunks(method, y, chunk_size=1, executor=pool)
    close(result.mean, method.run(y).mean)


@pytest.mark.slow
def test_a_workers_engine_warning_reaches_the_caller():
    method = pj.EKF(pj.models.Lorenz63(10.0, 28.0, 2.7, **UNIT), solver="dopri5")
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.warns(pj.EngineWarning, match="torch engine") as heard,
    ):
        pj.run_in_chunks(method, draws(2, 2, 3), [0.0, 0.01], chunk_size=1, executor=pool)
    assert len(heard) == 1
