"""Checkpoints, chunks, clusters and devices."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch.utils._python_dispatch import TorchDispatchMode

import pyro_jackknife as pj

from ..common import FILTERS, ROOT, UNIT, close, draws, unknown

Y = pj.simulate(pj.LinearModel([[0.8]], discrete=True, **UNIT), torch.arange(70), batch=4, seed=0)[
    1
]


def known():
    return pj.LinearModel([[0.8]], discrete=True, **UNIT)


def guessed(**reserved):
    return pj.LinearModel(unknown([[0.5]], False), discrete=True, **reserved)


def online(**options):
    """Every online method, small. Those that draw random numbers have no seed."""
    return {
        **{
            kind.__name__: kind(known(), **options)
            for kind in (
                pj.KalmanFilter,
                pj.EKF,
                pj.UKF,
                pj.CKF,
                pj.OpenLoop,
                pj.EnKF,
                pj.ETKF,
                pj.BranchingFilter,
            )
        },
        "Joint": pj.Joint(pj.ETKF(guessed(**UNIT), rotate=True, **options), 1e-3),
        "Dual": pj.Dual(pj.UKF(guessed(**UNIT), **options), 1e-3),
        "PPEIM": pj.PPEIM(guessed(**UNIT), **options),
        "AMM": pj.AMM(pj.models.ReflectedPolynomial(observation_cov=4.0), **options),
        "JackknifeFilter": pj.JackknifeFilter(guessed(), burn_in=20, **options),
        "TrajectoryJackknifeFilter": pj.TrajectoryJackknifeFilter(
            guessed(), 6, kept=15, burn_in=30, window=40, **options
        ),
    }


def first_half(folder):
    """Runs in a process of its own, which is then killed."""
    for name, method in online(on_failure="ignore").items():
        torch.manual_seed(0)
        pj.save(method.run(Y[:, :35]).state, f"{folder}/{name}")
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.slow
def test_a_killed_stream_resumes_in_a_new_process(tmp_path):
    done = subprocess.run(
        [
            sys.executable,
            "-c",
            f"from tests.io.test_streams import first_half; first_half({str(tmp_path)!r})",
        ],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == -signal.SIGKILL, done.stderr
    for name, method in online(on_failure="ignore").items():
        torch.manual_seed(0)
        whole = method.run(Y)
        resumed = method.run(Y[:, 35:], state=pj.load(tmp_path / name))
        close(resumed.mean, whole.mean[:, 35:], 1e-7)
        torch.testing.assert_close(resumed.params, whole.params, equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["EKF", "BranchingFilter", "Joint", "JackknifeFilter", "MaximumLikelihood", "JackknifeLSQ"],
)
def test_a_stored_result_opens_whole(name, tmp_path):
    methods = online() | {
        "MaximumLikelihood": pj.MaximumLikelihood(pj.UKF(guessed())),
        "JackknifeLSQ": pj.JackknifeLSQ(guessed()),
    }
    result = methods[name].run(Y, on_failure="ignore")
    pj.save(result, tmp_path / "fit")
    bare = pj.load(tmp_path / "fit")
    whole = pj.load(tmp_path / "fit", methods[name]._settings.model)
    close(bare.cov, result.cov, 0)
    assert bare.summary().equals(result.summary()) and repr(bare) == repr(result)
    close(whole.smooth().mean, result.smooth().mean)
    close(whole.forecast([80.0]).std, result.forecast([80.0]).std)
    with pytest.raises(ValueError, match="model="):
        bare.smooth()


def test_files_that_are_refused(tmp_path):
    path = tmp_path / "state"
    pj.save(pj.EKF(known()).run(Y).state, path)
    with pytest.raises(ValueError, match="another model"):
        pj.load(path, pj.models.LocalLevel())
    with pytest.raises(ValueError, match="model = 'LinearModel'"):
        pj.EKF(pj.models.LocalLevel(**UNIT)).run(Y, state=pj.load(path))
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="truncated"):
        pj.load(path)
    torch.save({"a": 1}, path)
    with pytest.raises(ValueError, match="not a checkpoint"):
        pj.load(path)
    for version, content, message in (
        ("4", {}, "newer"),
        ("1", {"state": {"class": "Popen", "fields": {}}}, "damaged"),
    ):
        save_file(
            {},
            path,
            {"format": "pyro-jackknife", "version": version, "content": json.dumps(content)},
        )
        with pytest.raises(ValueError, match=message):
            pj.load(path)


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    (tmp_path / "state").write_text("earlier")
    monkeypatch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError("disk full")))
    with pytest.raises(OSError, match="disk full"):
        pj.save(pj.EKF(known()).run(Y).state, tmp_path / "state")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_version_1_file_opens_and_resumes():
    """The file holds JackknifeFilter's result on the Nile's first 60 years."""
    (y, times, _), model = pj.datasets.nile(), pj.models.LocalLevel()
    stored = pj.load(ROOT / "tests" / "nile_v1.safetensors", model)
    method = pj.JackknifeFilter(model)
    close(stored.smooth().mean, method.run(y[:60], times[:60]).smooth().mean, 1e-3)
    close(
        method.run(y[60:], times[60:], state=stored.state).mean,
        method.run(y, times).mean[60:],
        1e-3,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["UKF", "EnKF", "BranchingFilter", "JackknifeFilter"])
def test_chunks_of_a_memory_mapped_batch_equal_one_run(name, tmp_path):
    np.save(tmp_path / "y.npy", Y.numpy())
    method = (
        pj.JackknifeFilter(guessed(), on_failure="ignore")
        if name == "JackknifeFilter"
        else FILTERS[name](known())
    )
    options = {
        "times": torch.arange(70) + draws(4, 1),
        "params": {"observation_cov": 1 + draws(4, 1, 1).abs()},
    }
    whole = method.run(Y, **options)
    with ThreadPoolExecutor(2) as pool:
        for size, executor in ((1, None), (3, pool)):
            pieces = pj.run_in_chunks(
                method,
                np.load(tmp_path / "y.npy", mmap_mode="r"),
                chunk_size=size,
                executor=executor,
                **options,
            )
            close(pieces.mean, whole.mean, 1e-8)
            close(pieces.forecast([99.0]).std, whole.forecast([99.0]).std, 1e-8)
    close(
        pj.run_in_chunks(method, Y, state=whole.state, params=options["params"], chunk_size=3).mean,
        method.run(Y, state=whole.state, params=options["params"]).mean,
        1e-8,
    )


@pytest.mark.slow
def test_a_dask_worker_is_killed_half_way_and_nothing_is_lost():
    from distributed import Client, LocalCluster

    y, method = draws(24, 300, 1), pj.BranchingFilter(known(), 3000, seed=5)
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        pids = list(client.run(os.getpid).values())

        class Saboteur:
            """Passes tasks on, and kills a worker once half are sent and one is done."""

            futures = []

            def submit(self, task):
                self.futures.append(client.submit(task, pure=False))
                if len(self.futures) == 6:
                    while not any(future.done() for future in self.futures):
                        time.sleep(0.05)
                    os.kill(pids[0], signal.SIGKILL)
                return self.futures[-1]

        hurt = pj.run_in_chunks(method, y, chunk_size=2, executor=Saboteur())
        client.wait_for_workers(2)
        assert pids[0] not in client.run(os.getpid).values()
        plain = pj.run_in_chunks(method, y, chunk_size=7, executor=client)
    for result in (hurt, plain):
        close(result.mean, method.run(y).mean)


class Syncs(TorchDispatchMode):
    """Counts the operations that would make the host wait for a GPU."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += func.overloadpacket.__name__ in (
            "_local_scalar_dense",
            "nonzero",
            "equal",
            "is_nonzero",
        )
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "name", ["EKF", "UKF", "OpenLoop", "EnKF", "ETKF", "BranchingFilter", "Joint", "Dual", "PPEIM"]
)
def test_no_step_waits_for_the_device(name):
    method, counts = online(engine="torch", on_failure="ignore")[name], []
    for steps in (4, 4, 9):
        with Syncs() as syncs:
            method.run(Y[:, :steps])
        counts.append(syncs.count)
    assert counts[1] == counts[2]


def every_method(**options):
    short = {
        "JackknifeFilter": pj.JackknifeFilter(guessed(), burn_in=8, refit_until=0, **options),
        "TrajectoryJackknifeFilter": pj.TrajectoryJackknifeFilter(
            guessed(), 3, kept=7, burn_in=9, window=10, starts=1, **options
        ),
    }
    offline = {
        "JackknifeLSQ": pj.JackknifeLSQ(guessed(), 3, starts=1, **options),
        "MaximumLikelihood": pj.MaximumLikelihood(pj.EKF(guessed(**UNIT), **options)),
    }
    return online(**options) | short | offline


def agree(name, y, **options):
    """Run a method, its smoother and its forecast, and compare with the plain float64 run."""
    results = []
    for data, settings in ((y, options), (y.cpu(), {})):
        torch.manual_seed(0)
        result = every_method(on_failure="ignore", **settings)[name].run(data)
        results.append(
            torch.cat([result.mean, result.smooth().std, result.forecast([20.0]).mean], 1)
        )
    return results


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(k, marks=[pytest.mark.slow] * ("Trajectory" in k or "LSQ" in k))
        for k in every_method()
    ],
)
def test_no_tensor_strays_from_the_datas_device(name):
    """With another default device, any tensor that does not follow the data causes an error."""
    method, y = every_method(engine="torch", on_failure="ignore")[name], Y[:2, :11]
    torch.manual_seed(0)
    with torch.device("meta"):
        result = method.run(y)
        found = [
            result.mean,
            result.smooth().std,
            result.forecast([20.0]).mean,
            result.state_quantiles([0.5]),
            *result.quantiles([0.5]).values(),
        ]
    assert all(v.device == y.device for v in found)


@pytest.mark.slow
@pytest.mark.parametrize("name", every_method())
def test_float32(name):
    single, double = agree(name, Y[:2, :11], dtype=torch.float32)
    assert single.dtype is torch.float32
    close(single, double, 0.05)


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", every_method())
def test_on_cuda(name):
    there, here = agree(name, Y[:2, :11].cuda())
    assert there.is_cuda
    close(there.cpu(), here, 1e-5)


def test_an_argument_on_another_device_is_named():
    with pytest.raises(ValueError, match="'process_cov'. is on meta"):
        pj.EKF(known()).run(Y, params={"process_cov": torch.ones((), device="meta")})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_step_through_torch_compile():
    close(pj.UKF(known(), engine="compile").run(Y).mean, pj.UKF(known()).run(Y).mean)
