"""What a fit says of its own search and shrinkage, and what blocks change."""

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.metrics import adjusted_rand_score

from fmflcm import FMFLCM, FMFLCMWarning, compare, cross_validate
from fmflcm.simulation import simulate, simulate_realistic
from fmflcm.starts import adjusted_rand
from tests.helpers import panel_of, quick, spline_design


@pytest.mark.parametrize("seed", range(3))
def test_the_adjusted_rand_index_is_scikit_learns(seed):
    first, noise = np.random.default_rng(seed).integers(3, size=(2, 50))
    second = np.minimum(first, noise + 1)
    assert adjusted_rand(first, second) == pytest.approx(adjusted_rand_score(first, second))


def test_starts_agree_on_real_clusters_and_are_named_when_they_do_not():
    real = quick(2, n_starts=5).fit(simulate(150, 8, proportions=(1, 1)).panel)
    assert real.starts["reached"].sum() >= 3 and not real.warnings
    with pytest.warns(FMFLCMWarning, match=r"Good starts disagree.*'(random|split|shuffle|null)"):
        quick(3, n_starts=5, min_share=0).fit(simulate(150, 8, proportions=(1,)).panel)


def test_a_fit_says_when_the_penalty_took_a_clear_effect():
    panel = simulate_realistic("one cluster: Gaussian", 200, 8).panel
    with pytest.warns(FMFLCMWarning, match="shrunk or dropped.*X6.*--method adaptive"):
        result = quick(1, errors="correlated", lam=0.35).fit(panel)
    assert "X6" not in result.selected
    assert not quick(1, errors="correlated", lam=0.001).fit(panel).warnings


def test_a_band_is_not_stretched_to_a_shrunken_curve():
    panel = simulate_realistic("one cluster: Gaussian", 200, 6).panel
    result = quick(1, errors="correlated", lam=0.2, rho=0.1).fit(panel)
    with pytest.warns(FMFLCMWarning, match="outside its own band"):
        table = result.bootstrap(40).table
    np.testing.assert_allclose(table["upper"] + table["lower"], 2 * table["refit"])


@pytest.mark.parametrize("design", ["weak", "one cluster: heavy tails"])
def test_the_full_model_never_fits_worse_than_the_null(design):
    panel = simulate_realistic(design, 120, 8).panel
    fit = compare(quick(2, errors="correlated"), panel, folds=0).table["log_likelihood"]
    assert fit["one cluster"] <= fit["null"] <= fit["full"]


@pytest.fixture(scope="module")
def clinics():
    frame = simulate(400, 6, proportions=(1,), n_times=3).frame
    frame["clinic"] = frame["subject"] % 40
    frame["y"] += np.random.default_rng(0).normal(0, frame["y"].std(), 40)[frame["clinic"]]
    return panel_of(frame, blocks="clinic")


def test_the_bootstrap_by_block_matches_errors_clustered_by_block(clinics):
    table = FMFLCM(1, lam=0).fit(clinics).bootstrap(400).table
    peer = sm.OLS(clinics.y, spline_design(clinics, np.linspace(0, 1, 3)))
    by_block, by_subject = (
        peer.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse[:3]
        for groups in (clinics.blocks[clinics.subject_index], clinics.subject_index)
    )
    assert (by_block > 2 * by_subject).all()
    np.testing.assert_allclose((table["upper"] - table["lower"])[:3] / 3.92, by_block, rtol=0.15)


def test_folds_hold_out_whole_blocks(clinics):
    model = FMFLCM(1, lam=0)
    fold = np.random.default_rng(0).permutation(40)[clinics.blocks] % 2
    total = sum(
        model.fit(clinics.subset(fold != f)).predict(clinics.subset(fold == f)).log_likelihood.sum()
        for f in (0, 1)
    )
    assert cross_validate(model, clinics, folds=2).loc[1, "held_out"] == pytest.approx(total / 400)
