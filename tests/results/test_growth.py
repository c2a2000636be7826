"""Growth numbers that the data support, and estimates by condition."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import pyro_jackknife as pj
from benchmarks import growth

from ..common import close, draws
from ..stand_in import PLACES, on

pytestmark = pytest.mark.filterwarnings("ignore::pyro_jackknife.FilterWarning")


def steepest_slopes(sizes, times):
    """Of the logarithm over five readings, each at least 0.02 above the blank."""
    logs = sizes.where(sizes > 0.02, torch.nan).log().unfold(1, 5, 1)
    when = times.unfold(0, 5, 1)
    when = when - when.mean(1, keepdim=True)
    return ((logs * when).sum(2) / when.square().sum(1)).nan_to_num().amax(1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", growth.CURVES)
def test_the_real_plate(kind):
    y, times, _ = pj.datasets.ecoli_plate()
    fit = pj.JackknifeFilter(getattr(pj.models, kind)(blank=None)).run(y, times)
    numbers = fit.derived()["estimate"].unstack()
    slopes = steepest_slopes(y[..., 0] - fit.params["blank"][:, None], times)
    assert numbers["greatest_rate"].median() == pytest.approx(slopes.median().item(), rel=0.3)
    blocks = numbers["greatest_rate"].groupby(np.arange(96) % 12 // 4).median()
    assert 1.0 < blocks[1] / blocks[0] < 1.5
    half_grown = times[(y > (y[:, :1] + y.amax(1, keepdim=True)) / 2).byte().argmax(1)[:, 0]]
    assert not (numbers["lag"] > half_grown.numpy()).any()


@pytest.mark.slow
@pytest.mark.parametrize("design", [{}, {"start": 0.002}, {"noise": 0.02}], ids=str)
@pytest.mark.parametrize("kind", growth.CURVES)
def test_the_numbers_of_simulated_curves_are_covered(kind, design):
    assert min(growth.curve_coverage(kind, 1, **design).values()) >= 0.9


def test_the_area_with_gaps_against_its_closed_form():
    y = growth.plate("Logistic", torch.ones(()), 0, noise=0.001)[0]
    y[[5, 6, 40]] = torch.nan
    found = pj.JackknifeFilter(pj.models.Logistic(blank=0.1)).run(y, growth.TIMES).derived()
    right = np.log1p(0.02 * np.expm1(0.7 * 24)) / 0.7
    assert found["lower"]["area"] < right < found["upper"]["area"] < right + 0.02


def test_a_stream_and_a_forecast_take_nothing_from_their_few_rows():
    y, truth = growth.plate("Logistic", torch.ones(()), 0)
    model = pj.models.Logistic(blank=0.1)
    method = pj.JackknifeFilter(model)
    early = method.run(y[:70], growth.TIMES[:70])
    later = method.run(y[70:], growth.TIMES[70:], state=early.state)
    for table in (later.derived(model.derived), early.forecast(30.0).derived().drop("area")):
        found = table["estimate"]
        assert found.to_dict() == pytest.approx({k: v.item() for k, v in truth.items()}, rel=0.05)
    for result in (later, later.smooth()):
        with pytest.raises(ValueError, match="Run all the rows at once"):
            result.derived()


def test_what_is_made_from_a_real_fit_has_its_numbers():
    plate = pj.read_series(pj.datasets.path("ecoli_plate"), window=(2, 12))
    fit = pj.JackknifeFilter(pj.models.Logistic(blank=0.12)).run(plate.y[:8], plate.times)
    made = fit.forecast(14.0), fit.trajectory(), fit.smooth(plate.times[::4])
    for result in (*made, made[0].forecast(15.0)):
        pd.testing.assert_frame_equal(result.derived(), fit.derived())


def test_least_squares_and_maximum_likelihood_agree_on_the_intervals():
    y, _ = growth.plate("Logistic", torch.ones(()), 0)
    model = pj.models.Logistic(blank=0.1)
    found = pj.JackknifeLSQ(model).run(y, growth.TIMES).derived()["sd"]
    right = pj.MaximumLikelihood(pj.OpenLoop(model)).run(y, growth.TIMES).derived()["sd"]
    assert found.to_dict() == pytest.approx(right.to_dict(), rel=0.3)


@pytest.mark.parametrize("place", PLACES)
def test_the_numbers_are_the_same_on_a_device(place):
    y, _ = growth.plate("Logistic", torch.ones(2), 0)
    method = pj.JackknifeFilter(pj.models.Logistic(blank=0.1))
    right = method.run(y, growth.TIMES).derived()
    with on(place) as there:
        found = method.run(y.to(there), growth.TIMES).derived()
    pd.testing.assert_frame_equal(found, right, rtol=1e-4)


def test_a_slow_well_has_a_rate_and_one_that_only_dries_has_none():
    hours = torch.arange(200, dtype=torch.float64) / 8
    slow = (0.01 * (0.037 * hours).exp()).round(decimals=3)
    drying = 0.1 + 0.004 * (1 - (-0.4 * hours).exp()) + 2e-4 * draws(200)
    fit = pj.JackknifeFilter(pj.models.Logistic()).run(
        torch.stack([slow, drying])[..., None], hours
    )
    rates = fit.derived()["estimate"].xs("greatest_rate", level="parameter")
    assert rates[0] == pytest.approx(0.037, rel=0.25) and np.isnan(rates[1])
    assert fit.status[1] != "ok"


def test_baranyis_blank_is_not_passed_off_as_estimated():
    y = growth.plate("Baranyi", torch.ones(()), 0)[0]
    fit = pj.JackknifeFilter(pj.models.Baranyi(blank=None)).run(y, growth.TIMES)
    assert fit.status == "not identified" and "give the blank" in fit.notes[0]
    close(fit.params["blank"], 0.1, 0.02)


@pytest.fixture(scope="module")
def wells():
    y = growth.plate("Logistic", 1 + 0.1 * draws(9), 0)[0]
    y[8] = 0.1
    return pj.JackknifeFilter(pj.models.Logistic(blank=0.1)).run(y, growth.TIMES)


def test_conditions_against_students_and_welchs_intervals(wells):
    found = wells.by(list("aaaabbbbb"), control="b", names="rate", level=0.9)
    rates = wells.params["rate"].numpy()
    own = stats.ttest_1samp(rates[4:8], 0).confidence_interval(0.9)
    welch = stats.ttest_ind(rates[:4], rates[4:8], equal_var=False).confidence_interval(0.9)
    ends = ["lower", "upper"]
    assert found.estimates.loc[("rate", "b"), ends].tolist() == pytest.approx(own)
    assert found.contrasts.loc[("rate", "a"), ends].tolist() == pytest.approx(welch)
    assert found.estimates["left_out"].tolist() == [0, 1]
    assert wells.by(list("aaaaaaacb")).estimates.loc[("rate", "c"), ends].isna().all()
    assert len(found.plot().axes) == 1 and "ratio" in repr(found)
    plt.close("all")


def test_a_control_within_each_level_of_another_label(wells):
    labels = pd.DataFrame({"strain": list("aaaabbbb") + [None], "dose": [0, 0, 5, 5] * 2 + [5]})
    contrasts = wells.by(labels, control={"dose": 0}).contrasts.loc["doubling_time"]
    assert contrasts["control"].to_dict() == {("a", 5): "a / 0", ("b", 5): "b / 0"}


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["a"] * 8, {}, "each of the 9 series"),
        (["a"] * 9, {"control": "b"}, "none of the conditions"),
        (["a"] * 9, {"names": "speed"}, "`speed`"),
    ],
)
def test_bad_labels(wells, labels, options, message):
    with pytest.raises(ValueError, match=message):
        wells.by(labels, **options)


def test_series_that_share_unknowns_are_no_replicates():
    y = growth.plate("Logistic", torch.ones(4), 0)[0]
    method = pj.MaximumLikelihood(pj.OpenLoop(pj.models.Logistic(blank=0.1)), shared="rate")
    with pytest.raises(ValueError, match="share unknowns"):
        method.run(y, growth.TIMES).by(list("aabb"))


@pytest.mark.slow
def test_the_intervals_of_conditions_cover_on_200_plates():
    assert all(0.92 <= v <= 0.98 for v in growth.condition_coverage(1).values())


def test_the_figure_has_the_fitted_curve_and_its_residuals(wells):
    top, below, *_ = (figure := wells.plot(2, time_unit="hour")).axes
    curve = wells.trajectory().predicted[2, :, 0]
    drawn = next(line for line in top.lines if line.get_label() == "fitted curve")
    close(curve, drawn.get_ydata())
    close(wells._history["y"][2, :, 0] - curve, below.lines[1].get_ydata())
    assert "Logistic" in figure.get_suptitle() and "hours" in figure.get_supxlabel()
    plt.close("all")
