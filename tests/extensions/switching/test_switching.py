"""Subjects who move between clusters."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal, norm

import fmflcm
from fmflcm import FMFLCM, AdaptiveFMFLCM, FMFLCMWarning, InputError, Result
from fmflcm.extensions.switching.along_paths import AlongPaths
from fmflcm.extensions.switching.moves import Paths, choose_cuts
from fmflcm.simulation import simulate_membership
from tests.helpers import covariance, panel_of, quick, search_of

PAPER = partial(quick, errors="correlated")
DATA = simulate_membership(n=200, p=6, moving=0.4, n_times=8, seed=2)
pytestmark = pytest.mark.filterwarnings("ignore:(The penalty|Good starts)")


def three_clusters(kind):
    """Three slopes that are far apart, with Z telling of the first, and a third of 90 moving."""
    rng = np.random.default_rng(0)
    z, x = rng.normal(size=(90, 1)), rng.normal(size=(90, 5))
    first = np.digitize(z + rng.normal(size=z.shape), [-0.5, 0.5])
    late = (np.arange(5) >= rng.integers(1, 5, z.shape)) & (rng.random(z.shape) < 1 / 3)
    slope = 3 * ((first + late * rng.integers(1, 3, z.shape)) % 3 - 1)
    y = slope * x + rng.normal(size=z.shape) + rng.normal(0, 0.7, x.shape)
    time = np.arange(5) + (kind == "irregular") * rng.uniform(0, 0.9, x.shape)
    columns = {"subject": np.arange(90)[:, None], "time": time, "y": y, "x": x, "Z": z}
    frame = pd.DataFrame({k: np.broadcast_to(v, x.shape).ravel() for k, v in columns.items()})
    return frame if kind == "complete" else frame[rng.random(len(frame)) < 0.85]


def by_hand(result, rows, means):
    """Every sequence of clusters, one per stretch, that has at most one move: its chance given
    the responses in `rows`, its cluster at each row, and the log-likelihood."""
    prior, seen = result._estimate.prior, rows["y"].notna().to_numpy()
    odds = result.membership["estimate"].to_numpy().reshape(2, 2)
    initial = softmax(np.r_[0, odds[0] + odds[1] * rows["Z"].iloc[0]])
    sigma = covariance(rows["time"].to_numpy(), *result.covariance.loc[1])
    density = multivariate_normal(cov=sigma[np.ix_(seen, seen)]).pdf
    time, y, chances, paths = rows["time"].to_numpy(), rows["y"].to_numpy(), [], []
    for first, last, cut in product(range(3), range(3), prior.cuts):
        path = np.where(time <= cut, first, last)
        errors = y - means[np.arange(len(rows)), path]
        chance = initial[first] * prior.transition[first, last] / len(prior.cuts)
        chances.append(chance * density(errors[seen]))
        paths.append(path)
    return np.array(chances) / sum(chances), np.array(paths), np.log(sum(chances)), sigma


def share_right(result, data):
    same = (result.labels_by_time["cluster"].to_numpy() == data.row_labels.to_numpy()).mean()
    return max(same, 1 - same)


def bayes_right(data):
    return (data.bayes_row_labels == data.row_labels).mean()


@pytest.fixture(scope="module", params=["complete", "gaps", "irregular"])
def three(request):
    frame = three_clusters(request.param)
    model = PAPER(3, switching=True, membership="Z", max_knots=2, lam=0, n_starts=5, tol=1e-7)
    return frame, model.fit(panel_of(frame, covariates=["x"]))


def test_the_likelihood_and_the_posteriors_equal_a_sum_over_all_paths(three):
    frame, result = three
    means, table, total = result.predict(frame).by_cluster, result.labels_by_time, 0
    assert result.switching["supported"] and 0.2 < result.switching["rate"] < 0.5
    for subject, (_, rows) in zip(result.labels.index, frame.groupby("subject"), strict=True):
        chances, paths, likelihood, _ = by_hand(result, rows, means.loc[subject].to_numpy())
        ours = table[table["subject"] == subject].filter(like="posterior")
        assert np.allclose(ours, np.tensordot(chances, np.eye(3)[paths], 1), atol=1e-6)
        total += likelihood
    assert result.log_likelihood == pytest.approx(total)
    assert np.diff(result.objective).min() > -1e-4


def test_forecasts_of_a_saved_fit_equal_the_mixture_over_all_paths(three, tmp_path):
    frame, result = three
    result.save(tmp_path / "fit.fmflcm")
    loaded = Result.load(tmp_path / "fit.fmflcm")
    assert loaded.switching == result.switching
    pd.testing.assert_frame_equal(loaded.predict(frame).labels_by_time, result.labels_by_time)
    for _, rows in [own for own in frame.groupby("subject") if len(own[1]) == 5][:5]:
        rows = rows.assign(y=rows["y"].where(np.arange(5) < 3))
        ours = loaded.predict(rows)
        means = ours.by_cluster.to_numpy()
        chances, paths, _, sigma = by_hand(result, rows, means)
        along, gain = means[np.arange(5), paths], np.linalg.solve(sigma[:3, :3], sigma[:3, 4])
        centres = along[:, 4] + (rows["y"].to_numpy() - along)[:, :3] @ gain
        each = norm(centres, np.sqrt(sigma[4, 4] - gain @ sigma[:3, 4]))
        assert ours.forecast.iloc[4] == pytest.approx(chances @ centres)
        assert chances @ each.cdf(ours.lower.iloc[4]) == pytest.approx(0.025, abs=0.005)
        assert chances @ each.cdf(ours.upper.iloc[4]) == pytest.approx(0.975, abs=0.005)


@pytest.mark.parametrize("kind", ["complete", "gaps", "irregular"])
@pytest.mark.parametrize("model", [AdaptiveFMFLCM, PAPER])
def test_the_curvature_is_the_derivative_of_the_score(kind, model):
    panel, rng = panel_of(three_clusters(kind)), np.random.default_rng(0)
    mixture = search_of(model(3, max_knots=3), panel).mixture
    design, columns = mixture.design, np.arange(3)
    paths = Paths(design, 3, choose_cuts(panel.time))
    errors = AlongPaths(mixture.errors, paths, design, 3, None)
    weights, step = rng.random((len(paths.clusters), 90)), rng.normal(size=(3, 3, 3))
    change = design.y[:, None] - design.residuals(columns, step)
    expected = design.project(design.x, errors.score(change, weights), 3)
    ours = np.einsum("abij,bj->ai", errors.gram(columns, weights, 3), step.mT.reshape(3, -1))
    assert np.allclose(ours, expected.reshape(3, -1))


@pytest.mark.parametrize("model", [AdaptiveFMFLCM, PAPER])
@pytest.mark.parametrize("moving", [0.4, 1.0])
def test_rows_are_labelled_almost_as_well_as_by_the_bayes_rule(model, moving):
    data = simulate_membership(n=200, p=6, moving=moving, n_times=8, seed=2)
    result = model(2, switching=True, max_knots=4).fit(data.panel)
    assert share_right(result, data) > bayes_right(data) - 0.025
    assert result.switching["rate"] == pytest.approx(moving, abs=0.12)


# Own slopes are tried only without switching, and would lead EM by another route.
@pytest.mark.parametrize("model", [partial(AdaptiveFMFLCM, rivals=False), PAPER])
def test_with_nobody_moving_the_fit_is_the_plain_one(model):
    panel = simulate_membership(n=150, p=6, n_times=6).panel
    result, plain = model(2, switching=True).fit(panel), model(2).fit(panel)
    assert not result.switching["supported"] and result.switching["n_moved"] == 0
    assert np.allclose(result.labels_by_time["posterior_1"], plain.posterior[1].repeat(6))


def test_growth_spurts_do_not_pass_for_moves_under_the_papers_estimator(monkeypatch):
    """One cluster of smooth curves, which the paper's covariance alone would have move."""
    rng, t = np.random.default_rng(3), np.linspace(0, 1, 16)
    level, slope, spurt = rng.normal(size=(3, 100, 1))
    y = level + 2 * slope * t + 3 * np.tanh(6 * (t - 0.6 - 0.12 * spurt))
    y += rng.normal(0, 0.05, y.shape)
    columns = {"subject": np.arange(100).repeat(16), "time": np.tile(t, 100), "y": y.ravel()}
    panel, model = panel_of(pd.DataFrame(columns)), PAPER(2, switching=True)
    assert not model.fit(panel).switching["supported"]
    monkeypatch.setattr(
        "fmflcm.extensions.switching.moving_search._robust_bic", lambda _, run: run.bic
    )
    assert model.fit(panel).switching["supported"]


def test_other_starts_and_held_out_subjects_may_move_too():
    model = AdaptiveFMFLCM(2, switching=True, max_knots=3)
    result = model.fit(DATA.panel)
    stable = fmflcm.stability(result, n_starts=2, n_subsamples=1)
    assert stable.starts["bic"].min() == pytest.approx(result.bic, abs=5)
    models = (model, AdaptiveFMFLCM(2, max_knots=3))
    moving, fixed = (fmflcm.cross_validate(m, DATA.panel, folds=2)["held_out"][2] for m in models)
    assert moving > fixed
    for refused in (result.bootstrap, result.calibrate):
        with pytest.raises(InputError, match="switch"):
            refused()


def test_one_cluster_has_nowhere_to_move_and_independent_errors_are_replaced():
    with pytest.warns(FMFLCMWarning, match="so these are correlated"):
        result = quick(1, switching=True).fit(DATA.panel)
    assert result.switching == {"supported": False, "evidence": None, "rate": 0, "n_moved": 0}
    assert "level" in result.covariance


@pytest.mark.parametrize(
    "options",
    [{"penalty": "fs"}, {"shared": True}, {"spatial": "membership", "neighbours": [(1, 2)]}],
)
def test_what_cannot_go_with_moves_is_refused(options):
    with pytest.raises(InputError, match="--switching"):
        FMFLCM(switching=True, **options)
