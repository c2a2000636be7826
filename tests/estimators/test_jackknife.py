"""The jackknife filter: its acceptance figures, units, streams and bad data."""

import pytest
import torch

import pyro_jackknife as pj
from benchmarks import families, robustness
from benchmarks.noise_problems import PROBLEMS, Oscillator, covers

from ..common import NAN, close, make, tensor, unknown, walk

SEED = 2026
# R ratio, Q ratio (absolute for L2), error over the oracle's, coverage.
LIMITS = {
    "L1": ((0.7, 2.0), (0.65, 1.25), 1.10, (0.91, 0.995)),
    "L2": ((0.8, 1.2), (0.0, 0.05), 1.35, (0.93, 1.0)),
    "L3": ((0.8, 1.2), (0.5, 1.6), 1.20, (0.87, 0.98)),
    "LL": ((0.8, 1.2), (0.6, 1.5), 1.07, (0.90, 0.98)),
    "OSC": ((0.75, 1.15), (0.4, 1.2), 1.10, (0.90, 0.985)),
    "VDP": ((0.8, 1.2), (0.45, 1.35), 1.12, (0.91, 0.99)),
}


def level(count, steps=230, seed=0):
    return PROBLEMS["LL"].simulate(count, seed, steps)[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITS)
def test_acceptance(name):
    problem, (r, q, error, coverage) = PROBLEMS[name], LIMITS[name]
    x, y = problem.simulate(200, SEED)
    fit = pj.JackknifeFilter(problem.model(), drifting=tuple(problem.walk)).run(
        y, on_failure="ignore"
    )
    score = problem.score(x, y, fit.mean, fit.std, fit.params)
    assert fit.engine == "native"
    assert r[0] <= score["R"] <= r[1] and q[0] <= score["Q"] <= q[1], score
    assert (
        score["error"] <= error
        and coverage[0] <= score["coverage"] <= coverage[1]
        and score["bad"] <= 0.05
    ), score
    assert name != "L3" or covers(fit, "beta", 0.225) >= 0.8


def test_the_nile():
    y, times, _ = pj.datasets.nile()
    fit = pj.JackknifeFilter(pj.models.LocalLevel()).run(y, times)
    assert (
        13_500 < fit.params["observation_cov"] < 16_000 and 1200 < fit.params["process_cov"] < 2700
    )
    assert covers(fit, "observation_cov", 15_099).all() and covers(fit, "process_cov", 1469).all()
    assert fit.status == "ok" and fit.diagnostics().ok and "later data" in repr(fit)
    assert list(fit.summary().index) == [
        "initial_mean[level]",
        "process_cov[level]",
        "observation_cov[y]",
    ]
    plain = pj.ETKF(pj.models.LocalLevel(), 500, seed=0).run(y, times, params=fit.params)
    close(plain.mean[60:], fit.mean[60:], 25)
    close(fit.smooth().mean, plain.smooth().mean, 25)
    close(fit.sample_paths(4000, seed=0).std(0), fit.smooth().std, 0, 0.1)
    close(fit.forecast([1971.0]).mean, fit.mean[-1])
    levels = [0.1, 0.5, 0.9]
    for name, samples in fit.get_samples(40_000, seed=0).items():
        close(samples.quantile(tensor(levels), dim=0), fit.quantiles(levels)[name], 0, 0.03)


def test_the_plate():
    y, times, _ = pj.datasets.ecoli_plate()
    fit = pj.JackknifeFilter(pj.models.Logistic(blank=None)).run(y, times)
    rate = fit.params["rate"]
    top = fit.params["capacity"] + fit.params["blank"]
    noise = fit.params["observation_cov"].sqrt()
    assert not fit.failed.any() and fit.mean.isfinite().all() and fit.std.isfinite().all()
    assert rate.min() > 0.5 and rate.max() < 1.25 and 0.65 < rate.median() < 0.8
    assert top.min() > 0.4 and top.max() < 0.9 and noise.min() > 1e-4 and noise.max() < 0.005


@pytest.mark.slow
def test_two_outputs_irregular_times_and_missing_data():
    found = robustness.two_outputs(400, SEED)
    assert all(0.88 <= value <= 0.99 for value in found.values()), found


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*in a second way")  # a wild start can explain a first outlier
@pytest.mark.parametrize("name", ["LL", "L3", "OSC", "VDP"])
def test_heavy_tails(name):
    assert robustness.heavy_tails(200, SEED, name)["R coverage"] >= 0.78


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [pj.JackknifeFilter, pj.JackknifeLSQ, lambda model: pj.MaximumLikelihood(pj.EKF(model))],
)
@pytest.mark.parametrize("scale", [1e-7, 1e6])
def test_units_change_nothing_else(scale, method):
    y, times, _ = pj.datasets.ecoli_plate()
    model = pj.models.Logistic(blank=None)
    base, scaled = (
        method(model).run(s * y[:2], c * times, on_failure="ignore")
        for s, c in ((1, 1), (scale, 3600))
    )
    close(scaled.mean / scale, base.mean, 1e-5)
    close(scaled.quantiles([0.1])["rate"] * 3600, base.quantiles([0.1])["rate"], 0, 1e-4)
    close(scaled.params["observation_cov"] / scale**2, base.params["observation_cov"], 1e-11, 1e-4)
    assert scaled.status == base.status


def test_a_hidden_state_in_very_different_units():
    class Rescaled(Oscillator):
        def transition(self, t, x):
            return super().transition(t, x / self.units) * self.units

    y, units = PROBLEMS["OSC"].simulate(5, SEED)[1], tensor([1.0, 1e8])
    base, scaled = (
        pj.JackknifeFilter(Rescaled(w=unknown(1.5), c=unknown(0.3), units=u)).run(y)
        for u in (tensor([1.0, 1.0]), units)
    )
    close(scaled.mean / units, base.mean, 1e-5)


@pytest.mark.slow
def test_a_first_reading_beyond_the_guessed_range_of_observe():
    """The best first state then lies where `observe` is level, which must not set its units."""

    def pendulum(**values):
        return make(
            ("angle", "velocity"),
            observed=("across",),
            drift=lambda self, t, x: torch.stack(
                [x[1], -9.81 / self.length * x[0].sin() - 0.2 * x[1]]
            ),
            observe=lambda self, t, x: self.length * x[0].sin(),
            **values,
        )

    noise = {"initial_cov": 0.0, "process_cov": [0.0, 0.01], "observation_cov": 1e-4}
    times, truth = torch.arange(300) / 20, pendulum(length=1.0, initial_mean=[1.0, 0.0], **noise)
    y = pj.simulate(truth, times, batch=40, seed=SEED)[1]
    fit = pj.JackknifeFilter(pendulum(length=unknown(0.8))).run(y, times)
    assert set(fit.status) == {"ok"} and covers(fit, "length", 1.0) >= 0.85
    close(fit.params["observation_cov"].median(), 1e-4, 1.5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [families.Ricker, families.Saturating])
def test_a_first_reading_that_no_state_can_give(kind):
    found = families.coverage(kind, 200, SEED)
    assert found.pop("ok") >= 0.95 and min(found.values()) >= 0.85, found


def test_a_variance_that_is_held_at_its_limit_is_flagged():
    """The guessed first state makes the process variance start some 1e16 times too high."""
    model = make(
        transition=lambda self, t, x: 0.8 * x,
        observed=("y",),
        observe=lambda self, t, x: torch.where(t > 0, x, 1e-8 * x),
    )
    y = pj.simulate(walk(transition=lambda self, t, x: 0.8 * x), torch.arange(100), seed=0)[1]
    assert pj.JackknifeFilter(model).run(y).status == "not converged"


def test_a_batch_equals_separate_runs_and_bad_series_are_flagged():
    y = level(5)
    y[1], y[2, 3:], y[3, 10:80] = 7.0, NAN, NAN
    method = pj.JackknifeFilter(PROBLEMS["LL"].model())
    with pytest.warns(pj.FilterWarning, match="series [12]"):
        fit = method.run(y)
    assert fit.status == ["ok", "flat", "too short", "ok", "ok"]
    assert (
        fit.params["observation_cov"][fit.failed].isnan().all()
        and (fit.log_likelihood[fit.failed] == -torch.inf).all()
    )
    for i in (0, 3):
        alone = method.run(y[i])
        close(fit.std[i], alone.std, 1e-8)
        close(
            fit.quantiles([0.1])["process_cov"][:, i], alone.quantiles([0.1])["process_cov"], 1e-8
        )
    with pytest.raises(ValueError, match="too few points"):
        method.run(y[0, :3])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"forgetting": 0.99, "gate": 4},
        {"handover": pj.EKF},
        {"handover": pj.ETKF(PROBLEMS["LL"].model(), seed=0)},
    ],
)
def test_chunks_equal_one_pass(options):
    y = level(3, 400)
    y[1, 20:50] = NAN
    method = pj.JackknifeFilter(PROBLEMS["LL"].model(), **options)
    whole, parts = method.run(y), [method.step(y[:, 0])]
    for rows in (
        slice(1, 30),
        slice(30, 63),
        slice(63, 64),
        slice(64, 210),
        slice(210, 300),
        slice(300, 400),
    ):
        parts.append(method.run(y[:, rows], state=parts[-1].state))
    close(torch.cat([part.std for part in parts], 1)[:, 80:], whole.std[:, 80:], 1e-8)
    close(parts[-1].quantiles([0.1])["process_cov"], whole.quantiles([0.1])["process_cov"], 1e-8)
    assert torch.equal(parts[-1].details["handover_step"], whole.details["handover_step"])
    assert whole.state._carry.progress.held is None


def test_the_engines_agree():
    found = [
        pj.JackknifeFilter(PROBLEMS["LL"].model(), engine=engine, burn_in=10, refit_until=0).run(
            level(2, 14)
        )
        for engine in ("native", "torch")
    ]
    assert [fit.engine for fit in found] == ["native", "torch"]
    close(found[0].std, found[1].std, 1e-8)


def test_only_what_is_unset_is_estimated():
    fit = pj.JackknifeFilter(PROBLEMS["LL"].model(observation_cov=4.0, initial_mean=0.0)).run(
        level(1)[0]
    )
    assert set(fit.params) == {"process_cov", "initial_cov"}
    close(
        fit.predicted_std[-1] ** 2,
        fit.std[-2] ** 2 + fit.param_history["process_cov"][-2, 0] + 4,
        0.02,
    )


def test_unknowns_that_cannot_be_told_apart_are_named():
    model = make(transition=lambda self, t, x: self.a * self.b * x, a=unknown(0.8), b=unknown(0.8))
    y = pj.simulate(walk(transition=lambda self, t, x: 0.8 * x), torch.arange(200), seed=0)[1]
    for method in (pj.JackknifeFilter(model), pj.MaximumLikelihood(pj.EKF(model))):
        with pytest.warns(pj.FilterWarning, match="do not identify `a`, `b`"):
            assert method.run(y).status == "not identified"


def test_the_handover_freezes_the_estimates_and_keeps_the_accuracy():
    x, y = PROBLEMS["OSC"].simulate(40, SEED, 500)
    fit = pj.JackknifeFilter(PROBLEMS["OSC"].model(), handover=pj.ETKF).run(y)
    done = (fit.details["handover_step"] >= 0) & (fit.details["handover_step"] < 400)
    assert done.sum() >= 30 and (fit.details["handover_step"][done] >= 199).all()
    close(fit.param_history["w"][done, 400], fit.params["w"][done], 0)
    errors = [
        (result.mean - x)[done, 400:, 0].square().mean().sqrt()
        for result in (fit, PROBLEMS["OSC"].oracle().run(y))
    ]
    assert errors[0] < 1.07 * errors[1]
