"""The fused engine on Dr.Jit's LLVM back end, on a stand-in device, and on any GPU."""

import math
import sys

import drjit as dr
import pyro
import pytest
import torch
from pyro.distributions import LogNormal
from pyro.infer import MCMC, NUTS
from pyro.nn import PyroSample

import pyro_jackknife as pj
from pyro_jackknife._engine import Recurrence, scan
from pyro_jackknife._engine.fused import kernel, maths, slices
from pyro_jackknife._engine.tracing.rules import LIBRARY_CALLS, ROUNDINGS
from pyro_jackknife.cli import main

from ..common import NAN, UNIT, close, draws, make, tensor, unknown, walk
from ..stand_in import BACK_ENDS, PLACES, gpu, on, stand_in


def decay(rate=0.7, **members):
    return make(drift=lambda self, t, x: -self.rate * x.sin(), rate=rate, **UNIT | members)


@pytest.mark.parametrize("device", BACK_ENDS)
def test_each_operation_is_that_of_torch(device):
    edges = [-800, -2, -1.5, -1e-9, 0, 1e-300, 1e-9, 0.3, 1, 2, 2.5, 9, 30, 800, math.inf, NAN]
    a, b = torch.cartesian_prod(tensor(edges), tensor([-2.0, -0.5, 0.0, 0.3, 1.0, 3.0, NAN])).T
    names, pairs = (*LIBRARY_CALLS, *ROUNDINGS), ("atan2", "pow", "fmod", "hypot", "maximum", "ne")

    def every(carry, row, p):
        found = {k: getattr(torch, k)(*p[: 1 + (k in pairs)]).double() for k in (*names, *pairs)}
        return carry, found | {"zero": 0.0 * p[0]}

    given = a.to(device), b.to(device)
    run = scan(Recurrence(every), (), None, given, engine="fused")
    assert run.engine == "fused"
    for name, right in every((), None, (a, b))[1].items():
        usual = (a + b).isfinite() | (a + b).isnan() & ~a.isinf() | (name not in pairs)
        found, rtol = run.outputs[name][:, 0].cpu(), 1e-9 if name == "lgamma" else 1e-12
        torch.testing.assert_close(
            found[usual],
            right[usual],
            rtol=rtol,
            atol=1e-13 * (name in ("lgamma", "fmod")) + 1e-290,
            equal_nan=True,
            msg=lambda text, name=name: f"{name}: {text}",
        )


@pytest.mark.parametrize("device", BACK_ENDS)
def test_a_slice_is_one_launch_and_a_warm_call_records_nothing(device, monkeypatch):
    method = pj.EKF(decay(), engine="fused")
    with dr.scoped_set_flag(dr.JitFlag.KernelHistory):  # a recording holds for one set of flags
        method.run(draws(3, 5, 1).to(device))
    monkeypatch.setattr(kernel.FusedScan, "record", None)

    def launches(series, rows):
        y = draws(series, rows, 1)
        with dr.scoped_set_flag(dr.JitFlag.KernelHistory):
            dr.kernel_history_clear()
            result = method.run(y.to(device))
            history = dr.kernel_history([dr.KernelType.JIT, dr.KernelType.Memcpy])
        assert all(v["type"] == dr.KernelType.JIT or v["size"] < 100 for v in history)  # a table
        close(result.mean.cpu(), pj.EKF(method.model).run(y).mean)
        return sum(entry.get("operation_count", 0) > 100 for entry in history)

    assert [launches(*size) for size in ((1, 1), (7, 10), (40, 2000))] == [1, 1, 1]
    monkeypatch.setitem(slices.SLICE_NUMBERS, device, 1)
    assert launches(3, 6) == 6


@pytest.mark.parametrize("device", BACK_ENDS)
def test_gradients_through_slices_and_gaps_of_many_substeps(device, monkeypatch):
    monkeypatch.setitem(slices.SLICE_NUMBERS, device, 100)
    found, times = [], [0.0, 0.1, 30.0, 30.0, 31.0, 35.0]
    for engine, place in (("fused", device), ("native", "cpu")):
        given = [tensor([0.5, 2.0]), tensor([0.3]), draws(6, 1)]
        rate, mean, y = (v.requires_grad_().to(place) for v in given)
        params = {"rate": rate, "initial_mean": mean}
        result = pj.EKF(decay(), engine=engine).run(y, times, params=params)
        total = result.log_likelihood.sum() + result.mean.sin().sum()
        found.append(torch.autograd.grad(total, given))
    torch.testing.assert_close(*found, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("device", BACK_ENDS)
def test_float32_keeps_the_time_exact(device):
    y, times, model = draws(50, 1), torch.arange(50, dtype=torch.float64) / 7, decay()
    method = pj.EKF(model, engine="fused", dtype=torch.float32)
    result = method.run(y.to(device), times + 1.7e9)
    assert result.mean.dtype is torch.float32 and result.state.time.item() == 1.7e9 + 7
    error = (result.mean.cpu() - pj.EKF(model).run(y, times).mean).abs().max()
    assert 1e-7 < error < 1e-4


@pytest.mark.parametrize("device", BACK_ENDS)
def test_float32_functions_are_right_to_the_last_bit(device):
    def some(carry, row, x):
        return carry, {name: getattr(torch, name)(x) for name in ("expm1", "tanh", "log1p", "sin")}

    x = torch.logspace(-6, 1, 50)
    run = scan(Recurrence(some), (), None, x.to(device), engine="fused")
    for name, right in some((), None, x.double())[1].items():
        close(run.outputs[name][:, 0].cpu(), right, 0.0, 2.0**-24)


def test_a_kernel_that_differs_from_the_cpu_is_not_used(monkeypatch):
    monkeypatch.setitem(maths.OPERATIONS, "atan", dr.tanh)
    model, y = walk(transition=lambda self, t, x: 3 * x.atan()), draws(6)
    with pytest.warns(pj.EngineWarning, match="other numbers than the CPU"):
        result = pj.EKF(model, engine="fused").run(y)
    assert result.engine == "native"
    close(result.mean, pj.EKF(model).run(y).mean)


def test_without_the_extra_or_with_a_step_too_large_the_cpu_takes_over(monkeypatch):
    large = pj.models.Lorenz96(40, 8.0, **UNIT)
    with pytest.warns(pj.EngineWarning, match="too many for one thread"):
        assert pj.EKF(large, engine="fused").run(draws(1, 40)).engine == "native"
    monkeypatch.setitem(sys.modules, "drjit", None)
    with pytest.warns(pj.EngineWarning, match=r"pyro-jackknife\[gpu\]"):
        assert pj.EKF(walk(), engine="fused").run(draws(3)).engine == "native"


def test_a_batch_that_is_too_large_is_told_the_size_that_fits(monkeypatch):
    monkeypatch.setenv("PYRO_JACKKNIFE_MEMORY", "1e6")
    method, y = pj.EKF(walk(), engine="fused"), draws(1000, 100, 1)
    with pytest.raises(MemoryError, match=r"about \d+ series fit") as refusal:
        method.run(y)
    assert not method.run(y[: int(str(refusal.value).split()[-5])]).failed.any()


@pytest.mark.slow
@pytest.mark.parametrize("device", BACK_ENDS)
def test_the_plate_gives_the_estimates_of_the_native_engine(device):
    (y, times, _), model = pj.datasets.ecoli_plate(), pj.models.Logistic(blank=None)
    fused = pj.JackknifeFilter(model, engine="fused").run(y.to(device), times)
    native = pj.JackknifeFilter(model).run(y, times)
    assert fused.engine == "fused" and fused.status == native.status
    for name, value in native.quantiles([0.025, 0.5]).items():
        close(fused.quantiles([0.025, 0.5])[name].cpu(), value, 1e-12, 1e-6)


METHODS = {
    "EKF": pj.EKF,
    "KalmanFilter": pj.KalmanFilter,
    "UKF": pj.UKF,
    "OpenLoop": pj.OpenLoop,
    "EnKF": lambda model: pj.EnKF(model, 10, seed=0),
    "ETKF": lambda model: pj.ETKF(model, 10, rotate=True, seed=0),
    "BranchingFilter": lambda model: pj.BranchingFilter(model, 12, seed=0),
    "Joint": lambda model: pj.Joint(pj.CKF(model), 0.01),
    "Dual": lambda model: pj.Dual(pj.EKF(model), 0.01),
    "JackknifeFilter": lambda model: pj.JackknifeFilter(model, 20, burn_in=16),
    "MaximumLikelihood": lambda model: pj.MaximumLikelihood(pj.EKF(model)),
    "Bayes": lambda model: pj.Bayes(pj.EKF(model), 200),
    "JackknifeLSQ": lambda model: pj.JackknifeLSQ(model, 8, starts=2),
    "TrajectoryJackknifeFilter": lambda model: pj.TrajectoryJackknifeFilter(model, 8, starts=2),
    "PPEIM": lambda model: pj.PPEIM(model, 12, seed=0),
}


@pytest.mark.filterwarnings("ignore::pyro_jackknife.FilterWarning")
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("name", METHODS)
def test_a_method_stays_on_the_device_and_agrees_with_the_cpu(name, place):
    noise = {"initial_mean": 9.0, "process_cov": 0.01}
    model = walk(transition=lambda self, t, x: self.gain * x, gain=unknown(0.8), **noise)
    times = torch.arange(24.0, dtype=torch.float64)

    def everything(device):
        y = pj.simulate(model, times.to(device), params={"gain": 0.9}, batch=2, seed=0)[1]
        y = y.float().double()  # the draws of Bayes depend on every bit of the data
        y[0, 3] = NAN
        with torch.no_grad():
            result = METHODS[name](model).run(y, times)
            found = [result.mean, result.log_likelihood, result.forecast([26.0]).predicted]
            found += [result.smooth().std, result.sample_paths(2, seed=0)]
            found += [result.state_quantiles([0.1]), result.quantiles([0.1])["gain"]]
        assert {v.device.type for v in found} == {device.type} and len(result.to_frame()) == 48
        return [v.cpu() for v in found], result.engine

    with on(place) as device:
        found, engine = everything(device)
    assert engine == "fused"
    torch.testing.assert_close(found, everything(torch.device("cpu"))[0], rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("device", BACK_ENDS)
def test_nuts_draws_what_it_does_on_the_native_engine(device):
    model, y, found = walk(process_cov=PyroSample(LogNormal(0.0, 1.0))), draws(40).cumsum(0), []
    for engine, place in (("fused", device), ("native", "cpu")):
        pyro.set_rng_seed(0)
        mcmc = MCMC(NUTS(pj.EKF(model, engine=engine).pyro_model), 5, 5, disable_progbar=True)
        mcmc.run(y.to(place))
        found.append(mcmc.get_samples()["process_cov"])
    close(*found, 1e-3)


def test_a_device_without_float64_is_served_by_the_cpu():
    y, method = draws(9).float(), pj.EKF(decay(), dtype=torch.float32)
    with stand_in(float64=False) as device:
        result = method.run(y.to(device), params={"rate": torch.tensor(0.5).to(device)})
    close(result.mean, method.run(y, params={"rate": 0.5}).mean, 1e-6)


@pytest.mark.parametrize("device", BACK_ENDS)
def test_chunks_and_the_command_line_take_devices(device, tmp_path, capsys):
    method, y = pj.EKF(walk(), engine="fused" if device == "cpu" else "auto"), draws(5, 8, 1)
    result = pj.run_in_chunks(method, y, chunk_size=2, devices=[device, device])
    close(result.smooth().mean, pj.EKF(walk()).run(y).smooth().mean)
    (file := tmp_path / "a.csv").write_text(
        "t,y\n" + "".join(f"{i},{v}\n" for i, v in enumerate(draws(30).cumsum(0).tolist()))
    )
    words = ["fit", str(file), "--model", "local-level", "--device"]
    assert main([*words, device]) == 0 and main([*words, "cuda:99"]) == 2
    assert "--device cuda:99 cannot be used" in capsys.readouterr().err


@pytest.mark.parametrize("device", [pytest.param("cuda", marks=gpu)])
def test_a_run_is_ordered_with_a_stream_of_the_callers(device):
    y, method = draws(4096, 200, 1), pj.EKF(decay())
    with torch.cuda.stream(stream := torch.cuda.Stream()):
        late = y.to(device)
        torch.cuda._sleep(10**9)
        found = method.run(late * 2).mean + 0
    stream.synchronize()
    close(found.cpu(), method.run(y * 2).mean, 1e-6)
