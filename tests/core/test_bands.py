import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from fmflcm import FMFLCM, AdaptiveFMFLCM, FMFLCMWarning, InputError
from fmflcm import bootstrap as _bands
from fmflcm.em import Degenerate
from fmflcm.simulation import simulate
from tests.helpers import panel_of, quick, spline_design


@pytest.fixture(scope="module")
def result():
    return quick().fit(simulate(120, 8, design="printed", seed=2).panel)


def test_one_cluster_matches_cluster_robust_standard_errors():
    panel = simulate(200, 6, proportions=(1,), n_times=5, design="printed").panel
    table = FMFLCM(1, lam=0).fit(panel).bootstrap(600).table
    peer = sm.OLS(panel.y, spline_design(panel, np.linspace(0, 1, 5))).fit(
        cov_type="cluster", cov_kwds={"groups": panel.subject_index}
    )
    np.testing.assert_allclose(table["refit"], peer.params, atol=1e-4)
    np.testing.assert_allclose((table["upper"] - table["lower"]) / 3.92, peer.bse, rtol=0.15)


def test_bands_nest_and_stay_with_their_cluster(result):
    table = result.bootstrap(40).table
    nested = table[["lower_simultaneous", "lower", "refit", "upper", "upper_simultaneous"]]
    assert (np.diff(nested, axis=1) >= 0).all()
    assert (table["upper_simultaneous"] > table["upper"]).mean() > 0.9
    # The clusters' curves lie about 2 apart, so a swap of labels would show in the width.
    assert (table["upper"] - table["lower"]).median() < 0.8


def test_workers_do_not_change_the_bands(result):
    one, two = (result.bootstrap(25, seed=1, n_jobs=jobs).table for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


@pytest.mark.parametrize("options", [{"shared": True}, {"penalty": "fs-net"}, {"intercept": False}])
def test_every_kind_of_fit_has_bands_about_its_own_curves(options):
    data = simulate(150, 8, proportions=(1, 1), shared="shared" in options, variances=(4, 1))
    table = quick(2, **options).fit(data.panel).bootstrap(20).table
    assert (table["refit"] - table["estimate"]).abs().median() < 0.1
    assert ((table["upper"] > table["lower"]) == (table["estimate"] != 0)).all()


def test_failed_replicates_are_counted(result, monkeypatch):
    calls, run = iter(range(100)), _bands.run

    def failing(*arguments):
        if next(calls) in (3, 4, 9):
            raise Degenerate
        return run(*arguments)

    monkeypatch.setattr(_bands, "run", failing)
    with pytest.warns(FMFLCMWarning, match="3 of 20"):
        assert result.bootstrap(20).n_failed == 3


def test_bad_requests(result):
    with pytest.raises(InputError, match="level between 0 and 1"):
        result.bootstrap(level=95)
    with pytest.raises(InputError, match="not the panel that was fitted"):
        result.bootstrap(panel=simulate(120, 8).panel)


def test_bands_of_a_fit_with_a_square_and_own_slopes_match_its_own():
    rng = np.random.default_rng(0)
    x, w = rng.standard_normal((2, 150, 6))
    y = (1 + 0.7 * rng.standard_normal((150, 1))) * x + w + 0.5 * w**2
    subject, time = np.indices(x.shape).reshape(2, -1)
    columns = {"y": y + rng.standard_normal(x.shape), "x": x, "w": w}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    fit = AdaptiveFMFLCM(1).fit(panel_of(frame.assign(subject=subject, time=time)))
    assert list(fit._estimate.terms) == ["w^2"] and fit._estimate.slopes == ("x",)

    def widths(table):
        return (table["upper"] - table["lower"]).groupby(table["covariate"]).mean()[["x", "w^2"]]

    np.testing.assert_allclose(widths(fit.bootstrap(100).table), widths(fit.coefficients()), 0.3)
