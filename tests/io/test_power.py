from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fmflcm import FMFLCMWarning, InputError, Panel, Result, read_table
from fmflcm.io.power import family_of, log_slope, powered
from tests.helpers import quick

POSITIVE = np.array([0.01, 0.5, 1.0, 3.0, 40.0, 7.0])
SIGNED = np.array([-20.0, -0.5, 0.0, 0.3, 15.0, 2.0])


def build(y, **options):
    frame = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "t": [1, 2] * 3, "y": y})
    return Panel.from_frame(frame, subject="id", time="t", response="y", **options)


@pytest.mark.parametrize("power", [-1, 0, 0.5, 1, 2, 2.5])
@pytest.mark.parametrize(("y", "peer"), [(POSITIVE, stats.boxcox), (SIGNED, stats.yeojohnson)])
def test_powers_and_their_slopes_agree_with_scipy(y, peer, power):
    family = family_of(y)
    assert_allclose(powered(y, power, family), peer(y, power), atol=1e-12)
    assert_allclose(build(y, power=power).y, peer(y, power), atol=1e-12)
    slope = (peer(y + 1e-6, power) - peer(y - 1e-6, power)) / 2e-6
    assert_allclose(log_slope(y, power, family), np.log(slope), atol=1e-5)


def test_the_panel_names_its_power_and_can_be_given_the_fitted_family():
    assert "Response: Box-Cox power 0.5 of y" in build(POSITIVE, power=0.5).describe()
    panel = build(POSITIVE, power=0.5, family="yeo-johnson")
    assert_allclose(panel.y, stats.yeojohnson(POSITIVE, 0.5))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (POSITIVE, {"power": 0, "log_response": True}, "not both"),
        (POSITIVE, {"power": np.nan}, "takes a number"),
        (POSITIVE, {"power": 1000}, "too large"),
        (POSITIVE, {"family": "box-cox"}, "needs power"),
        (SIGNED, {"power": 0.5, "family": "box-cox"}, "needs positive values"),
    ],
)
def test_powers_that_cannot_be_taken_are_refused(y, options, message):
    with pytest.raises(InputError, match=message):
        build(y, **options)


@pytest.mark.parametrize(("unit", "power"), [(1e7, -2), (1e12, -1), (1e-9, 2), (1e30, -0.5)])
def test_a_power_keeps_its_digits_in_any_unit(unit, power):
    with pytest.warns(FMFLCMWarning, match="would lose its digits"):
        panel = build(POSITIVE * unit, power=power)
    assert_allclose(np.diff(panel.y) / unit**power, np.diff(stats.boxcox(POSITIVE, power)))


@pytest.mark.filterwarnings("ignore::fmflcm.FMFLCMWarning")
def test_a_large_response_is_fitted_and_predicted_on_one_scale(tmp_path):
    table = read_table(Path(__file__).parents[1] / "io/cases/large_response.csv")
    panel = Panel.from_frame(table, subject="firm", time="year", response="sales", power=-2)
    assert len(set(panel.y)) == 200
    quick(1, lam=0).fit(panel).save(tmp_path / "r")
    result = Result.load(tmp_path / "r")
    assert_allclose(result.averages["estimate"].iloc[0], 2.58e-17, rtol=2e-3)
    assert_allclose(result.predict(table).log_likelihood.sum(), result.log_likelihood)


def test_a_power_that_must_lose_its_digits_is_refused_until_the_response_is_rescaled():
    y = np.array([0, 2, 3, 4, 5, 6]) * 1e9
    with pytest.raises(InputError, match=r"loses its digits. Divide .* such as 4e\+09"):
        build(y, power=-2)
    assert len(set(build(y / 4e9, power=-2).y)) == 6
