"""What stays native, and what is said when a run does not."""

import io
import subprocess
import sys

import pytest
import torch
from pyro.distributions import constraints
from pyro.nn import PyroParam

import pyro_jackknife as pj
from benchmarks.large_models import Chain, Neural, chain_data
from pyro_jackknife import _progress as progress
from pyro_jackknife._engine import jit, targets
from pyro_jackknife._engine.scan import _cache, _repeats

from ..common import UNIT, close, draws, make, tensor, unknown, walk


def native_and_torch(model, y, times=None):
    """The likelihood and its gradients on each engine."""
    for engine in ("native", "torch"):
        total = pj.EKF(model, engine=engine).run(y, times).log_likelihood
        yield total, *torch.autograd.grad(total, list(model.parameters()))


def test_a_neural_drift_is_native_both_ways():
    torch.testing.assert_close(*native_and_torch(Neural(), draws(5, 2), 0.1 * torch.arange(5)))


@pytest.mark.parametrize(
    "read",
    [
        lambda table, t: table[t.long() % 12],
        lambda table, t: table.view(3, 4)[t.long() % 3, 1],
        lambda table, t: table[torch.bucketize(t, tensor([1.5, 4.0, 9.0]))],
    ],
)
def test_a_table_that_is_read_by_the_time(read):
    table, y = draws(12), draws(30, seed=1)
    model = walk(
        transition=lambda self, t, x: 0.5 * x + read(self.table, t),
        table=torch.nn.Parameter(table.clone()),
        initial_cov=0.0,
        process_cov=0.0,
    )
    x = [tensor(0.0)]
    for t in range(29):
        x.append(0.5 * x[-1] + read(table, tensor(float(t))))
    close(pj.EKF(model, engine="native").run(y).mean[:, 0], torch.stack(x))
    torch.testing.assert_close(*native_and_torch(model, y))


def test_simplex_and_correlation_unknowns_are_fitted_natively():
    shares, root = tensor([0.6, 0.3, 0.1]), tensor([[1.0, 0.0], [0.8, 0.6]])
    model = make(
        ("a", "b"),
        transition=lambda self, t, x: self.shares[:2] * x,
        shares=PyroParam(torch.ones(3) / 3, constraints.simplex),
        root=PyroParam(torch.eye(2), constraints.corr_cholesky),
        process_cov=property(lambda self: self.root @ self.root.T),
        **{"initial_mean": 0.0, "initial_cov": 1.0, "observation_cov": 0.01},
    )
    y = pj.simulate(model, torch.arange(600), params={"shares": shares, "root": root}, seed=0)[1]
    fit = pj.JackknifeFilter(model, engine="native").run(y)
    close(fit.params["shares"], shares, 0.12)
    close(fit.params["root"], root, 0.05)


def test_a_solver_that_the_trace_cannot_see_runs_in_torch():
    model = make(
        drift=lambda self, t, x: x * (1 - x),
        **UNIT | {"initial_mean": 0.05, "initial_cov": 0.0, "process_cov": 0.0},
    )
    times = torch.arange(5.0).double()
    with pytest.warns(pj.EngineWarning, match="chooses its steps in Python.*default solver"):
        result = pj.OpenLoop(model, solver="scipy_solver").run(times * 0, times)
    assert result.engine == "torch"
    close(result.mean[:, 0], 1 / (1 + 19 * torch.exp(-times)), 1e-4)


def test_a_fit_warns_once_and_at_the_callers_line():
    model = walk(("a", "b"), transition=lambda self, t, x: self.gain * x.sort().values)
    model.gain = unknown(0.5)
    with pytest.warns(pj.EngineWarning, match='sort.*engine="torch"') as said:
        pj.MaximumLikelihood(pj.EKF(model), progress=False).run(draws(8, 2), on_failure="ignore")
    assert [warning.filename for warning in said] == [__file__]


def test_a_backward_pass_that_cannot_be_native(monkeypatch):
    def refuse(*args):
        raise pj.UnsupportedError("it has no derivative")

    monkeypatch.setattr(targets.Targets, "backward", refuse)
    noise, y = tensor(1.0).requires_grad_(), draws(5)

    def gradient(engine):
        result = pj.EKF(walk(), engine=engine).run(y, params={"process_cov": noise})
        return torch.autograd.grad(result.log_likelihood, noise)[0]

    with pytest.warns(pj.EngineWarning, match="The backward pass.*no derivative"):
        close(gradient("auto"), gradient("torch"))
    with pytest.raises(pj.UnsupportedError, match="no derivative"):
        gradient("native")


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        "torch.Tensor._is_zerotensor = None",
        "del torch.utils._python_dispatch.TorchDispatchMode",
        "del torch._C._functorch.peek_interpreter_stack",
    ],
)
def test_a_torch_without_a_private_part(damage):
    code = f"""
import warnings, torch, torch._dynamo, pyro_jackknife as pj
from tests.common import walk, draws
expected = pj.EKF(walk(), engine="torch").run(draws(3)).mean
{damage}
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always", pj.EngineWarning)
    results = [pj.UKF(walk(), engine=engine).run(draws(9)) for engine in ("auto", "torch")]
assert [w.category for w in said] == [pj.EngineWarning] and "release of torch" in str(said[0])
assert all(r.engine == "torch" and torch.allclose(r.mean[:3], expected) for r in results)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_threads_that_all_need_a_first_kernel():
    code = """
import torch, pyro_jackknife as pj
from concurrent.futures import ThreadPoolExecutor
from tests.common import draws
y, method = draws(8, 60, 1).cumsum(1), pj.JackknifeFilter(pj.models.LocalLevel())
with ThreadPoolExecutor(4) as pool:
    found = pj.run_in_chunks(method, y, chunk_size=2, executor=pool)
torch.testing.assert_close(found.mean, method.run(y).mean)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_other_history_or_times_compile_nothing_for_a_large_fit(monkeypatch):
    (y, times), method = chain_data(4, 2, rows=60), pj.JackknifeFilter(Chain(4))
    _cache.clear()
    _repeats.clear()
    expected = method.run(y, times)
    compiled, compile = [], jit.Compiled.__init__
    monkeypatch.setattr(
        jit.Compiled, "__init__", lambda self, text: (compiled.append(text), compile(self, text))[1]
    )
    close(method.run(y, times.repeat(2, 1), keep="mean").mean, expected.mean)
    assert sum(text.count("\n") for text in compiled) < 3000  # lines of LLVM: a tenth of a second


@pytest.mark.parametrize(
    "method", [pj.JackknifeFilter, lambda model: pj.MaximumLikelihood(pj.EKF(model))]
)
def test_a_fit_that_is_too_large_is_refused(method):
    with pytest.raises(ValueError, match=r"100 states and 253 unknown.*SVI.*Joint\(ETKF"):
        method(Chain(100)).run(draws(200, 50))


class Screen(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "choice", "shown"),
    [
        (Screen, None, True),
        (Screen, False, False),
        (io.StringIO, None, False),
        (io.StringIO, True, True),
    ],
)
def test_progress_shows_only_where_it_is_watched_or_asked_for(stream, choice, shown, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    model, y = pj.models.LocalLevel(), pj.datasets.nile().y
    for method in (pj.JackknifeFilter(model), pj.MaximumLikelihood(pj.EKF(model))):
        monkeypatch.setattr(sys, "stderr", stream())
        method.run(y, progress=choice)
        assert ("search steps" in sys.stderr.getvalue()) == shown
        assert bool(sys.stderr.getvalue()) == shown


def test_the_torch_engine_replays_its_steps_in_inference_mode_too():
    def transition(self, t, x):
        return torch.where(x > 0, 0, x).flip(0).reshape(1, 2).T.reshape(2) / 2 + x.sin()

    model, y = make(("a", "b"), transition=transition, **UNIT), draws(60, 2)
    with torch.inference_mode():
        replayed = pj.EKF(model, engine="torch").run(y)
    close(replayed.mean, pj.EKF(model, engine="native").run(y).mean)
