"""The native back end against the torch one."""

import logging
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from pyro_jackknife._engine import Loop, Recurrence, UnsupportedError, scan

INDEX = torch.tensor([2, 0, 0])
OPERATIONS = {
    "arithmetic": lambda a, b: (a + b) * (a - 2) / (3 - b) - (-a),
    "powers": lambda a, b: a**2 + a**-1 + a**0.5 + a**1.7 + 2.0**b + a**b + a.rsqrt(),
    "exponentials": lambda a, b: a.exp() + a.log() + a.log1p() + b.expm1() + a.log10(),
    "trigonometry": lambda a, b: a.sin() + b.cos() + a.tan() + a.atan() + torch.atan2(a, b),
    "hyperbolic": lambda a, b: a.tanh() + b.sinh() + b.cosh() + b.erf(),
    "activations": lambda a, b: b.sigmoid() + F.softplus(b) + b.relu() + F.silu(b) + F.elu(b),
    "gelu": lambda a, b: F.gelu(b) + F.leaky_relu(b),
    "piecewise": lambda a, b: b.abs() + b.clamp(-0.2, 0.3) + torch.maximum(a, b) * b.sign(),
    "where": lambda a, b: torch.where((a > b) & ~(b <= 0), a, b * 2),
    "rounding": lambda a, b: (5 * b).floor() + (5 * b).round() + b % 0.3 + a.ceil(),
    "indexing": lambda a, b: a[INDEX] * b[1] + a.flip(0) + b[None, :][0],
    "unpacking": lambda a, b: torch.stack([x * y for x, y in zip(a, b, strict=True)]),
    "cat and roll": lambda a, b: torch.cat([a[:1], b[1:]]).roll(1) + a.repeat(2)[1:4],
    "products": lambda a, b: torch.outer(a, b).tril() @ a + a @ b + torch.diag(b) @ a,
    "linear": lambda a, b: F.linear(a, torch.outer(a, b), b),
    "reductions": lambda a, b: a.sum() + b.mean() + a.max() + b.amin() + a.norm() + b.cumsum(0),
    "softmax": lambda a, b: b.softmax(0) + a.logsumexp(0),
}


def draws(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def mapping(fn):
    return Recurrence(lambda c, x, p: ({}, {"out": fn(x["a"], p["b"])}), lambda p: {})


@pytest.mark.parametrize("lanes", [1, 11])
@pytest.mark.parametrize("name", OPERATIONS)
def test_operation_and_its_gradient(name, lanes):
    a = (draws(lanes, 2, 3).abs() + 0.1).requires_grad_()
    b = draws(lanes, 3, seed=1).clamp(-2, 2).requires_grad_()
    found = []
    for engine in ("native", "torch"):
        out = scan(mapping(OPERATIONS[name]), None, {"a": a}, {"b": b}, engine=engine).outputs[
            "out"
        ]
        found.append((out, *torch.autograd.grad(out.sin().sum() + a.sum() + b.sum(), (a, b))))
    assert_close(found[0], found[1], rtol=1e-10, atol=1e-11)


def halving():
    """A recurrence whose inner loop runs a different number of times in each lane."""
    return Recurrence(
        lambda c, x, p: ({"v": c["v"] + (x["a"] * p["b"]) ** 2}, {"out": c["v"].sin()}),
        lambda p: {"v": p["b"].exp()},
        Loop(
            lambda c, x, p: c["v"] > 1,
            lambda c, x, p: {"v": c["v"] / (2 + (p["b"] * x["a"]).tanh() / 2)},
        ),
        key="halving",
    )


@pytest.mark.parametrize("rows", [1, 3, 12])
def test_inner_loop_with_first_and_second_derivatives(rows):
    a, b = (3 * draws(12, 5)).requires_grad_(), draws(rows, seed=1).requires_grad_()
    found = []
    for engine in ("native", "torch"):
        run = scan(halving(), None, {"a": a}, {"b": b}, engine=engine)
        total = run.outputs["out"].sum() + run.carry["v"].sum()
        first = torch.autograd.grad(total, (a, b), retain_graph=True)
        (slope,) = torch.autograd.grad(total, b, create_graph=True)
        found.append((total, *first, *torch.autograd.grad(slope.sum(), b)))
    assert_close(found[0], found[1])


def test_a_literal_zero_does_not_hide_an_infinity():
    a = torch.tensor([[[torch.inf, torch.nan, 1.0]]], dtype=torch.float64)
    out = scan(mapping(lambda a, b: a * 0.0), None, {"a": a}, {"b": a[0]}, engine="native")
    assert out.outputs["out"].isnan().tolist() == [[[True, True, False]]]


@pytest.mark.parametrize(
    ("fn", "reason"),
    [
        (lambda a, b: a.sort().values, "no operation"),
        (lambda a, b: a if a[0] > 0 else b, "branches"),
        (lambda a, b: (a[:, None] * b.repeat(100_000)).sum(1), "scalar operations"),
    ],
)
def test_falling_back(fn, reason, caplog):
    args = (mapping(fn), None, {"a": draws(1, 1, 3)}, {"b": draws(1, 3)})
    with caplog.at_level(logging.INFO, "pyro_jackknife"):
        run = scan(*args)
    assert run.engine == "torch"
    assert reason in caplog.text
    assert_close(run.outputs["out"][0, 0], fn(draws(3), draws(3)))
    with pytest.raises(UnsupportedError, match=reason):
        scan(*args, engine="native")


def large_run():
    return scan(halving(), None, {"a": 3 * draws(1003, 200)}, {"b": draws(1003)}).outputs["out"]


def test_results_do_not_depend_on_threads():
    before = torch.get_num_threads()
    try:
        results = []
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(large_run())
    finally:
        torch.set_num_threads(before)
    with ThreadPoolExecutor(4) as pool:
        results += pool.map(lambda _: large_run(), range(4))
    assert all(torch.equal(result, results[0]) for result in results)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_after_a_fork():
    expected = large_run().numpy()
    if (child := os.fork()) == 0:
        signal.alarm(60)
        torch.set_num_threads(1)
        fresh = scan(mapping(torch.add), None, {"a": draws(1, 1)}, {"b": draws(1)}, engine="native")
        os._exit(int(not ((large_run().numpy() == expected).all() and fresh.engine == "native")))
    assert os.waitpid(child, 0)[1] == 0


def test_an_interrupt_stops_a_native_loop():
    code = """
import os, signal, threading, torch
from pyro_jackknife._engine import Loop, Recurrence, scan
loop = Loop(lambda c, x, p: c["v"] > 0, lambda c, x, p: c)
endless = Recurrence(lambda c, x, p: (c, {}), None, loop, 0)
signal.signal(signal.SIGINT, signal.default_int_handler)
zeros = torch.zeros(1, 100_000, dtype=torch.float64)
scan(endless, {"v": zeros[:, 0]}, {"a": zeros}, {})
threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    scan(endless, {"v": zeros[:, 0] + 1}, {"a": zeros}, {})
except KeyboardInterrupt:
    print("stopped")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.stdout.strip() == "stopped"


def test_the_cache_is_bounded(monkeypatch):
    module = sys.modules["pyro_jackknife._engine.scan"]
    monkeypatch.setattr(module, "CACHE_SIZE", 3)
    monkeypatch.setattr(module, "_cache", {})
    for key in range(6):
        scan(mapping(torch.add)._replace(key=key), None, {"a": draws(1, 1)}, {"b": draws(1)})
    assert len(module._cache) == 3
