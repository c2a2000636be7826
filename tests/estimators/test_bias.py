"""The intervals of a long series allow for the bias of the EKF's linearisation."""

import functools

import pytest
import torch

import pyro_jackknife as pj
from benchmarks.calibration import LEAST_COVERAGE, Cell, problem
from benchmarks.families import Ricker
from benchmarks.noise_problems import covers

from ..common import close

pytestmark = pytest.mark.slow


@functools.cache
def ricker():
    model, truth, _, (y, times), _ = problem(
        Cell(Ricker, 2000, 0.5, False, [1.7, 0.4], *[False] * 2), 1
    )
    return model, truth, y, times, pj.JackknifeFilter(model).run(y, times)


def test_the_capacity_is_covered_and_the_user_is_told_of_a_better_filter():
    _, truth, _, _, fit = ricker()
    assert min(covers(fit, k, v) for k, v in truth.items()) >= LEAST_COVERAGE  # 0.24 without it
    assert any("inner=pj.CKF" in note for note in fit.notes)


def test_the_allowance_is_the_distance_to_the_cubature_filter_s_estimate():
    model, _, y, times, fit = ricker()
    better = pj.JackknifeFilter(model, inner=pj.CKF).run(y, times)
    own, least = (
        f.quantiles([0.1587, 0.8413])["capacity"].diff(dim=0)[0] / 2 for f in (fit, better)
    )
    shift = fit.params["capacity"] - better.params["capacity"]
    close(((own**2 - least**2).sqrt() / shift).median(), 1.0, 0.15)
    assert not any("linearisation" in note for note in better.notes)


def test_it_depends_on_neither_chunks_nor_batch_mates_nor_a_checkpoint(tmp_path):
    model, _, y, times, fit = ricker()
    method, state = pj.JackknifeFilter(model), None
    for rows in torch.arange(2000).tensor_split([120, 300, 450]):
        part = method.run(y[3, rows], times[rows], state=state)
        pj.save(part.state, tmp_path / "state")
        state = pj.load(tmp_path / "state")
    close(part.quantiles([0.025])["capacity"], fit.quantiles([0.025])["capacity"][:, 3], 1e-4)
