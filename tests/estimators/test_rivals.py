"""Bad guesses, rival minima and lost filters, in cells of the calibration grid."""

import functools
import warnings

import pytest
import torch

import pyro_jackknife as pj
from benchmarks import calibration
from benchmarks.calibration import (
    LEAST_COVERAGE,
    LEAST_OK,
    WIDEST,
    Cascade,
    Cell,
    Ring,
    TwoExponentials,
    cells,
    problem,
    score,
)
from benchmarks.families import Enzyme, Gompertz, Neuron, OralDose, Radar, Ricker, Saturating

from ..common import close, draws, make, tensor, unknown


def dosed(factors, rows=200):
    """With no process noise, swapping the rates and scaling the dose gives the same readings."""
    cell = Cell(OralDose, rows, 1, True, factors, False, False)
    model, _, _, (y, times), _ = problem(cell, 1, known_dose=False)
    return model, y[:8], times


@pytest.mark.parametrize(
    ("factors", "uptake"),
    [([1, 1], [1.2, 0.2]), ([0.4, 0.47], [1.2, 0.2]), ([0.22, 0.47], [1.2, 0.2])]
    + [([0.23, 1.9], [0.2, 1.2])],
)
def test_two_rates_that_can_swap_are_not_identified_and_the_guesses_pick_one(factors, uptake):
    model, y, times = dosed(factors)
    with pytest.warns(pj.FilterWarning, match="series can be fitted about as well"):
        fit = pj.JackknifeFilter(model).run(y, times)
    assert set(fit.status) == {"not identified"}
    close(fit.modes["uptake"][:, 0], fit.params["uptake"], 1e-12)
    close(fit.modes["uptake"] / torch.tensor(uptake), 1.0, 0.15)


@pytest.mark.parametrize("rows", [10, 20, 50])
def test_the_swapped_rates_are_found_in_a_short_series_too(rows):
    model, y, times = dosed([0.31, 2.8], rows)
    with pytest.warns(pj.FilterWarning, match="about as well"):
        fit = pj.JackknifeFilter(model).run(y, times)
    assert set(fit.status) == {"not identified"}
    assert fit.summary().note.xs("uptake", level="parameter").eq("not identified").all()


def test_rates_that_swap_are_the_same_answer_only_if_their_states_swap_too():
    def status(drift, observe, start):
        def model(a, b, **rest):
            return make(("x", "z"), observed=("y",), drift=drift, observe=observe, a=a, b=b, **rest)

        times, known = torch.arange(60.0) / 2, {"initial_mean": 0.0, "initial_cov": 0.0}
        truth = known | {"initial_mean": start, "process_cov": 0.0, "observation_cov": 0.01}
        y = pj.simulate(model(0.1, 0.6, **truth), times, seed=0)[1]
        guessed = model(unknown(0.3), unknown(0.2), **({} if start else known))
        with pytest.warns(pj.FilterWarning, match="about as well"):
            return pj.JackknifeFilter(guessed).run(y, times).status

    def decays(self, t, x):
        return -torch.stack([self.a * x[0], self.b * x[1]])

    def protein_and_message(self, t, x):
        return decays(self, t, x) + torch.stack([x[1], torch.ones_like(x[1])])

    assert status(decays, lambda self, t, x: x.sum(), 10.0) == "ok"
    assert status(protein_and_message, lambda self, t, x: x[0], 0.0) == "not identified"


def test_a_known_dose_leaves_no_rival():
    model, y, times = dosed([0.23, 1.9])
    model.initial_mean, model.initial_cov = torch.tensor([0.0, 100.0]), 0.0
    close(pj.JackknifeFilter(model).run(y, times).params["uptake"], 1.2, 0.1)


def test_the_choice_of_minimum_depends_on_neither_chunks_nor_batch_mates():
    model, y, times = dosed([0.22, 0.47])
    method = pj.JackknifeFilter(model)
    with warnings.catch_warnings(action="ignore"):
        whole, first = method.run(y, times), method.run(y[3, :70], times[:70])
        rest = method.run(y[3, 70:], times[70:], state=first.state)
        wider = pj.JackknifeFilter(model, starts=4).run(y[3, 70:], times[70:], state=first.state)
    close(rest.modes["uptake"], whole.modes["uptake"][3], 1e-6)
    close(wider.params["uptake"], whole.params["uptake"][3], 0.01)


@pytest.mark.slow
def test_a_filter_that_was_lost_leaves_no_wild_states_behind():
    cell = next(c for c in cells(1503) if c.kind is Ricker and c.rows == 2000)  # a chaotic guess
    model, _, x, (y, times), _ = problem(cell, 1503)
    fit = pj.JackknifeFilter(model).run(y, times, on_failure="ignore")
    ok = torch.tensor([s == "ok" for s in fit.status])
    assert ok.sum() >= 80 and any("found them again" in note for note in fit.notes)
    assert fit.log_likelihood[ok].isfinite().all()
    assert (fit.mean - x)[ok].abs().max() < 1e3  # left in the history, they reach 1e140


@pytest.mark.slow
def test_the_band_of_a_state_that_nothing_reads_has_that_state_s_units_and_a_note():
    def fitted(unit):
        def transition(self, t, x):
            return torch.stack([self.kept * x[0] + 1, x[1] / 2 + unit * x[0]])

        read = {"observed": ("a",), "observe": lambda self, t, x: x[:1], "transition": transition}
        noise = {"process_cov": tensor([0.01, 0.0]), "observation_cov": 0.01, "initial_cov": 0.0}
        truth = make(states=("a", "b"), kept=0.7, initial_mean=0.0, **noise, **read)
        y = pj.simulate(truth, torch.arange(80), seed=0)[1]
        return pj.JackknifeFilter(make(states=("a", "b"), kept=unknown(2.0), **read)).run(y)

    plain, tiny = fitted(1.0), fitted(1e-6)
    close(tiny.std[:, 1] * 1e6 / plain.std[:, 1], 1.0, 1e-3)
    assert plain.std[-1, 1] < 1  # the state is about 7; at the guess it would explode
    assert any("No reading responds to `process_cov[b]`" in note for note in plain.notes)


def house(**values):
    """Air that is heated and read, and a wall behind it. Only the noise tells three rates apart."""

    def drift(self, t, x):
        air = self.a * (x[1] - x[0]) + self.g * (t / 4).sin()
        return torch.stack([air, self.b * (x[0] - x[1]) - self.c * x[1]])

    read = {"observed": ("air",), "observe": lambda self, t, x: x[:1]}
    return make(states=("air", "wall"), drift=drift, **read, **values)


@functools.cache
def house_fit(rows=150):
    truth, times = {"a": 1.0, "g": 2.0, "b": 0.2, "c": 0.05}, torch.arange(float(rows)) / 2
    noise = {"process_cov": tensor([0.01, 0.003]), "observation_cov": 0.01}
    y = pj.simulate(
        house(initial_mean=0.0, initial_cov=0.0, **noise, **truth), times, batch=50, seed=0
    )[1]
    method = pj.JackknifeFilter(house(**{k: unknown(2 * v) for k, v in truth.items()}))
    with warnings.catch_warnings(action="ignore"):
        fit = method.run(y, times, on_failure="ignore")
        first = method.run(y[0, :130], times[:130], on_failure="ignore")
        rest = method.run(y[0, 130:], times[130:], state=first.state, on_failure="ignore")
    return truth, fit, rest


def house_hits(*rows):
    """Of the series that are ok, `(series, parameters)`."""
    truth, fit, _ = house_fit(*rows)
    ok, bands = torch.tensor([s == "ok" for s in fit.status]), fit.quantiles([0.025, 0.975])
    hits = torch.stack([(bands[k][0] < v) & (v < bands[k][1]) for k, v in truth.items()], 1)
    return hits[ok].double()


@pytest.mark.slow
def test_intervals_on_a_ridge_hold_though_the_penalty_pulls_along_it():
    assert len(hits := house_hits()) >= 40 and hits.mean() >= 0.85


@pytest.mark.slow
def test_each_parameter_on_a_longer_ridge_is_covered():
    assert house_hits(300).mean(0).min() >= LEAST_COVERAGE


@pytest.mark.slow
def test_a_stream_keeps_the_wider_intervals_of_its_last_refit():
    _, fit, rest = house_fit()
    close(rest.quantiles([0.025])["b"], fit.quantiles([0.025])["b"][:, 0], 1e-6)


CLOSE_GUESSES = [
    Cell(TwoExponentials, 50, 2, True, [0.21, 1.5], True, False),
    Cell(TwoExponentials, 200, 2, True, [0.26, 0.47], False, False),
]


def scored(cell, seed=1):
    with warnings.catch_warnings(action="ignore"):
        return score(cell, seed, known_dose=False)


@pytest.mark.slow
@pytest.mark.parametrize("cell", CLOSE_GUESSES, ids=str)
def test_two_rates_that_are_guessed_nearly_equal_are_told_apart(cell):
    found = scored(cell)
    assert found.ok >= LEAST_OK and min(found.states, found.parameters) >= LEAST_COVERAGE
    assert found.determined  # by maximum likelihood too


@pytest.mark.slow
def test_no_long_series_is_ok_with_its_rates_swapped():
    assert scored(Cell(OralDose, 2000, 1, False, [0.35, 2.4], True, False)).ok == 0


REVERSED = Cell(OralDose, 10, 1, False, [0.22, 3.7], False, False)


@pytest.mark.slow
def test_guesses_within_five_times_of_the_other_order_seldom_settle_it():
    assert scored(REVERSED).ok <= 0.05


@pytest.mark.slow
def test_a_known_dose_is_determined_and_covered():
    cell = Cell(OralDose, 50, 1, True, [1, 1], False, False)
    with warnings.catch_warnings(action="ignore"):
        found = score(cell, 1)
    assert found.ok >= LEAST_OK and min(found.states, found.parameters) >= LEAST_COVERAGE


@pytest.mark.slow
def test_a_start_whose_states_cancel_in_an_output_is_not_held_near_its_guess():
    assert scored(Cell(Radar, 20, 0.5, False, [], True, True)).states >= 0.91


@pytest.mark.slow
def test_series_that_only_just_show_a_signal_allow_for_having_been_picked():
    found = scored(Cell(Ring, 10, 2, False, [2, 0.5], False, False))
    assert 0.1 < found.ok < 0.5 and min(found.states, found.parameters) >= 0.95


@pytest.mark.slow
def test_a_search_that_is_stuck_on_a_rough_likelihood_is_not_ok():
    model, _, _, (y, times), _ = problem(Cell(Radar, 2000, 2, False, [], True, True), 1)
    fit = pj.JackknifeFilter(model).run(y[:8], times, on_failure="ignore")
    assert "not converged" in fit.status


@pytest.mark.slow
def test_a_radar_that_only_its_linearisation_places_is_not_ok():
    model, _, x, (y, times), _ = problem(Cell(Radar, 2000, 1, True, [], True, True), 12)
    with pytest.warns(pj.FilterWarning, match="far from linear"):
        fit = pj.JackknifeFilter(model).run(y[:20], times)
    ok = torch.tensor([s == "ok" for s in fit.status])
    covered = ((fit.mean - x[:20]).abs() < 1.96 * fit.std).double().mean((1, 2))
    assert ok.sum() >= 5 and covered[ok].min() >= LEAST_COVERAGE


@pytest.mark.slow
def test_rows_that_had_the_signal_in_the_wrong_state_are_fitted_again():
    cell = Cell(TwoExponentials, 2000, 2, True, [4.2, 1.9], False, False)
    model, _, x, (y, times), _ = problem(cell, 1)
    with warnings.catch_warnings(action="ignore"):
        fit = pj.JackknifeFilter(model).run(y[:20], times)
    inside = (fit.mean - x[:20]).abs() < 1.96 * fit.std
    assert inside[:, :300].double().mean() >= LEAST_COVERAGE
    assert any("use later data" in note and "lost" in note for note in fit.notes)


@pytest.mark.slow
def test_a_declared_noise_that_is_absent_leaves_the_rates_identified():
    cell = Cell(Ring, 50, 1, True, [0.74, 4.9], False, False)
    assert (found := scored(cell)).ok >= LEAST_OK and found.parameters >= LEAST_COVERAGE


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell, seed",
    [
        (Cell(Enzyme, 2000, 2, False, [3, 3.9], True, False), 4803),
        (Cell(Gompertz, 2000, 1, False, [0.67, 0.28], True, False), 4802),
    ],
)
def test_a_long_transient_allows_for_its_vague_q(cell, seed):
    """On these series, Gaussian intervals cover 0.83 and 0.84 of the time."""
    assert scored(cell, seed).parameters >= LEAST_COVERAGE


def test_two_factors_of_one_noise_are_not_identified_though_both_fall():
    model = make(
        drift=lambda self, t, x: 0 * x,
        diffusion=lambda self, t, x: (self.one * self.other)[None],
        one=unknown(5.0),
        other=unknown(5.0),
    )
    with pytest.warns(pj.FilterWarning, match="do not identify"):
        fit = pj.JackknifeFilter(model).run(draws(100).cumsum(0) + draws(100, seed=1))
    assert fit.status == "not identified"


@pytest.mark.slow
@pytest.mark.xfail(reason="1 series of 100 is ok, and 2 of its 3 intervals hold the truth")
def test_the_few_short_neurons_that_are_ok_are_covered():
    cell = Cell(Neuron, 10, 0.5, False, [2.8, 0.27, 0.78], False, False)
    assert not scored(cell, 4802).misses(cell.rows)


def missed(cell, figure):
    return pytest.param(cell, marks=pytest.mark.xfail(reason=f"{figure}; see docs/evidence.md"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell",
    [
        Cell(TwoExponentials, 200, 1, False, [4.5, 4.7], False, False),
        Cell(Saturating, 200, 2, True, [3.1], False, False),  # the guess explodes
        Cell(Cascade, 10, 1, False, [0.56, 4.8, 0.28], False, False),  # and so does this one
        Cell(Gompertz, 2000, 0.5, True, [0.29, 1.7], False, False),
        Cell(Radar, 200, 1, False, [], True, True),
        Cell(Radar, 20, 2, True, [], True, True),
        Cell(Cascade, 200, 0.5, False, [1.8, 1.5, 3.8], True, True),
        Cell(Radar, 200, 2, False, [], False, True),
        Cell(Radar, 2000, 2, False, [], True, True),
        Cell(Neuron, 20, 1, False, [3, 4, 4.7], False, False),
        Cell(OralDose, 10, 2, True, [0.26, 1.1], False, False),
        REVERSED,
        missed(CLOSE_GUESSES[1], f"1.89 times as wide, not {WIDEST}"),
    ],
    ids=lambda cell: f"{cell.kind.__name__}, {cell.rows} rows, {cell}",
)
def test_cells_of_the_grid(cell):
    assert not (found := scored(cell)).misses(cell.rows), found


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_jackknife.FilterWarning")
def test_a_trial_that_breaks_down_under_a_diffuse_start_stops_no_fit():
    cell = next(v for v in calibration.cells(9101) if (v.kind.__name__, v.rows) == ("Cascade", 20))
    model, _, _, (y, times), inputs = calibration.problem(cell, 9101)
    fit = pj.MaximumLikelihood(pj.EKF(model)).run(y[:20], times, inputs=inputs)
    assert not fit.failed.any()
