"""`Bayes` against closed forms, grids, published posteriors, and truths drawn from the prior."""

import math
import warnings

import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample

import pyro_jackknife as pj
from benchmarks import posteriors
from benchmarks.published import CONSETT, WEEKS

from ..common import NAN, needs_data, tensor, unknown

PRIOR = dist.Normal(tensor(1.0), 2.0)


class Pushed(pj.StateSpaceModel):
    states, initial_mean, initial_cov, process_cov, observation_cov = ("x",), 0.0, 0.3, 0.3, 0.5

    def __init__(self, **members):
        super().__init__()
        for name, value in ({"push": PRIOR} | members).items():
            setattr(self, name, PyroSample(value) if hasattr(value, "sample") else value)

    def transition(self, t, x):
        return 0.6 * x + self.push


def readings(rows=20, batch=(), seed=3):
    return pj.simulate(Pushed(push=2.0), range(rows), batch=batch, seed=seed)[1]


def exact(y):
    """Of series that share `push`: its posterior's mean and spread, and the log evidence."""
    steps = torch.arange(y.shape[-2]).double()
    carried = (0.6 ** (steps[:, None] - steps)).tril()
    count = y[..., 0, 0].numel()
    slope = carried[:, 1:].sum(1).repeat(count)
    cov = torch.block_diag(*[0.3 * carried @ carried.T + 0.5 * torch.eye(len(steps))] * count)
    marginal = cov + 4 * slope.outer(slope)
    gain = 4 * torch.linalg.solve(marginal, slope)
    evidence = dist.MultivariateNormal(slope, marginal).log_prob(y.flatten())
    return 1 + gain @ (y.flatten() - slope), (4 - 4 * gain @ slope).sqrt(), evidence


def on_grid(method, *data, **options):
    """The same three, by quadrature of the filter's likelihood."""
    grid = torch.linspace(-5, 7, 1201, dtype=torch.float64)
    scores = method.run(*data, params={"push": grid}, **options).log_likelihood
    scores = scores + PRIOR.log_prob(grid)
    mean = scores.softmax(0) @ grid
    sd = (scores.softmax(0) @ (grid - mean) ** 2).sqrt()
    return mean, sd, scores.logsumexp(0) + math.log(0.01)


def agrees(fit, right, slack=0.0):
    mean, sd, evidence = right
    draws = fit.get_samples(1000, seed=0)["push"]
    assert abs(draws.mean() - mean) < (0.15 + slack) * sd
    assert abs(draws.std() / sd - 1) < 0.1 + slack
    assert abs(fit.log_evidence - evidence) < 4 * fit.log_evidence_error + slack < 0.5 + slack


@pytest.mark.parametrize(
    ("make", "slack"),
    [
        (pj.KalmanFilter, 0),
        (pj.UKF, 0),
        (lambda model: pj.BranchingFilter(model, 100), 0.05),
        pytest.param(lambda model: pj.ETKF(model, 200), 0.4, marks=pytest.mark.slow),
    ],
)
def test_every_kind_of_filter_gives_the_closed_form(make, slack):
    y = readings()
    fit = pj.Bayes(make(Pushed())).run(y)
    assert fit.status == "ok" and fit.summary()["ess"]["push"] > 200
    agrees(fit, exact(y), slack)


def test_the_stated_error_of_the_evidence_is_its_real_one():
    y = readings(batch=60)
    fit = pj.Bayes(pj.KalmanFilter(Pushed())).run(y, keep="none")
    z = (fit.log_evidence - torch.stack([exact(v)[2] for v in y])) / fit.log_evidence_error
    assert abs(z.mean()) < 0.45 and 0.6 < z.std() < 1.3


def test_shared_unknowns_have_one_draw_and_one_evidence():
    y = readings(8, batch=3)
    fit = pj.Bayes(pj.KalmanFilter(Pushed()), shared="push").run(y)
    draws = fit.get_samples(50, seed=0)["push"]
    assert (draws == draws[:, :1]).all() and fit.log_evidence.shape == ()
    agrees(fit, exact(y))


def test_shared_and_own_unknowns_together():
    y = readings(30, batch=3)
    model = Pushed(observation_cov=dist.LogNormal(tensor(0.0), 1.0))
    fit = pj.Bayes(pj.KalmanFilter(model), 2000, shared="observation_cov").run(y)
    pushes = torch.linspace(0, 4, 161).double()
    logs = torch.linspace(-3, 1, 81).double()
    params = {"push": pushes[:, None, None], "observation_cov": logs.exp()[:, None]}
    scores = pj.KalmanFilter(model).run(y, params=params, keep="none").log_likelihood
    scores = (scores + PRIOR.log_prob(pushes)[:, None, None]).logsumexp(0) + math.log(0.025)
    scores = scores.sum(1) + dist.Normal(0, 1).log_prob(logs)
    assert abs(fit.log_evidence - scores.logsumexp(0) - math.log(0.05)) < 0.1
    found = fit.get_samples(2000, seed=0)["observation_cov"].log().mean()
    assert abs(found - scores.softmax(0) @ logs) < 0.03


class Dosed(Pushed):
    inputs = ("u",)

    def transition(self, t, x, u):
        return 0.6 * x + self.push * u

    def on_event(self, t, x, e, u):
        return x + self.push * e


def test_inputs_events_gaps_and_limits():
    y = readings()
    y[4] = NAN
    options = {"inputs": torch.linspace(0.5, 1.5, 20), "events": pj.Events([3.0, 9.0], [1.0, -1.0])}
    data = pj.Readings(y.clamp(min=3.5), below=y < 3.5)
    method = pj.EKF(Dosed())
    agrees(pj.Bayes(method).run(data, **options), on_grid(method, data, **options))


class Squared(Pushed):
    def transition(self, t, x):
        return 0.6 * x + self.push**2


def test_two_separate_modes_get_their_weights():
    y = readings(60, batch=6)
    fit = pj.Bayes(pj.KalmanFilter(Squared()), 4000).run(y, keep="none")
    draws = fit.get_samples(4000, seed=0)["push"]
    # The likelihood is even, so the prior decides: its ratio at x and -x is exp(x / 2).
    right = (draws.abs().mean(0) / 2).sigmoid()
    assert ((draws > 0).double().mean(0) - right).abs().max() < 0.03
    assert (draws.abs() > 1).all()


@pytest.mark.parametrize("make", [pj.EKF, lambda model: pj.BranchingFilter(model, 30)])
def test_a_series_has_the_same_draws_alone_and_in_any_batch(make):
    y = readings(12, batch=4)
    y[3, 2:5] = NAN
    y[0, :] = NAN
    options = {"keep": "none", "on_failure": "ignore"}
    method = pj.Bayes(make(Pushed(process_cov=unknown(0.5))), 200)
    whole = method.run(y, **options)._posterior.draws
    alone = method.run(y[1], **options)._posterior.draws
    turned = pj.run_in_chunks(method, y.flip(0), chunk_size=3, **options)._posterior.draws
    assert torch.allclose(alone[0], whole[1], atol=1e-8)
    assert torch.allclose(turned.flip(0)[1:], whole[1:], atol=1e-8)


def test_a_stream_is_continued_from_a_file(tmp_path):
    y = readings()
    method = pj.Bayes(pj.KalmanFilter(Pushed()))
    pj.save(method.run(y[:12], range(12)).state, tmp_path / "state")
    later = method.run(y[12:], range(12, 20), state=pj.load(tmp_path / "state", Pushed()))
    agrees(later, exact(y))
    whole = method.run(y)
    assert torch.allclose(later.mean, whole.mean[12:], atol=0.03)
    assert torch.allclose(later.forecast([21]).mean, whole.forecast([21]).mean, atol=0.03)
    pj.save(later, tmp_path / "fit")
    assert pj.load(tmp_path / "fit").log_evidence == later.log_evidence


def test_with_no_priors_it_prints_its_own_and_has_no_units():
    y = pj.datasets.nile().y
    fits = [pj.Bayes(pj.KalmanFilter(pj.models.LocalLevel())).run(y * unit) for unit in (1, 1e-6)]
    assert "the root of observation_cov[" in str(fits[0]) and "HalfCauchy" in str(fits[0])
    for fit, unit in zip(fits, (1, 1e-6), strict=True):
        assert fit.status == "ok"
        assert fit.params["observation_cov"].item() / unit**2 == pytest.approx(15_099, rel=0.07)


def test_too_many_unknowns_are_refused():
    with pytest.raises(ValueError, match="60 unknown numbers.*at most 50. Use NUTS"):
        model = Pushed(observation_cov=dist.LogNormal(0.0, 1.0))
        pj.Bayes(pj.EKF(model), shared="push").run(readings(batch=59))


def test_islands_that_disagree_work_longer_and_then_say_so():
    y = readings(60)
    method = pj.Bayes(pj.BranchingFilter(Pushed(observation_cov=0.002), 2), 200)
    with pytest.warns(pj.FilterWarning) as said:
        fit = method.run(y, keep="none")
    assert fit.status == "not converged" and "islands disagree" in str([w.message for w in said])


def test_rank_goes_by_evidence_only_under_the_users_priors():
    y = readings()
    wide = dist.Normal(tensor(1.0), 200.0)
    fits = {
        name: pj.Bayes(pj.KalmanFilter(Pushed(push=push))).run(y)
        for name, push in (("wide", wide), ("narrow", PRIOR), ("guess", unknown(1.0, False)))
    }
    table = pj.rank({name: fits[name] for name in ("wide", "narrow")})
    assert list(table.index) == ["narrow", "wide"]
    assert table["delta"]["wide"] == pytest.approx(2 * math.log(100), abs=0.5)
    table = pj.rank(fits)
    best = pj.MaximumLikelihood(pj.KalmanFilter(Pushed(push=unknown(1.0)))).run(y).log_likelihood
    assert (
        "log_evidence" not in table and (table["log_likelihood"] - float(best)).abs().max() < 0.01
    )


def test_the_pairs_plot_has_a_panel_for_each_pair():
    model = Pushed(observation_cov=unknown(1.0), process_cov=unknown(1.0))
    fit = pj.Bayes(pj.EKF(model), 200).run(readings(40, batch=2))
    assert len(fit.plot_pairs(series=1).axes) == 6
    assert fit.plot_pairs(["push", "process_cov"]).axes[-1].get_xlabel() == "process_cov"
    with pytest.raises(ValueError, match="names .pull."):
        fit.plot_pairs("pull")


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", posteriors.KNOWN)
def test_the_reference_posteriors_of_posteriordb(name):
    known = posteriors.known(name)
    with warnings.catch_warnings():
        # The ARMA(1, 1) model leaves a correlation of 0.32 at the third lag of its data.
        warnings.filterwarnings("ignore" if name == "arma" else "error", "A poor fit.*correlated")
        fit = pj.Bayes(pj.OpenLoop(known.model), 4000).run(**known.data)
    assert max(known.errors(fit.get_samples(4000, seed=0))) < 0.1


@pytest.mark.slow
def test_the_evidence_of_measles_by_particles():
    method = pj.Bayes(pj.BranchingFilter(posteriors.measles(), 150), 200)
    fit = method.run(CONSETT[:, None], WEEKS, start_time=0, keep="none")
    assert fit.status == "ok" and abs(fit.log_evidence + 110.2) < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("name", posteriors.CALIBRATED)
def test_truths_from_the_prior_have_uniform_ranks(name):
    ranks = posteriors.ranks(name, seed=0)
    for column in ranks.values():
        # Kolmogorov's distance, at the level of one in a thousand.
        even = (torch.arange(len(column)) + 0.5) / len(column)
        assert (column.sort().values - even).abs().max() < 1.95 / math.sqrt(500)
        assert 0.92 < ((column - 0.5).abs() < 0.475).double().mean() < 0.98
