"""The plain estimator and the fast one share no code, so each checks the other."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from fmflcm import FMFLCM, plain
from tests.helpers import panel_of

pytestmark = pytest.mark.filterwarnings("ignore::fmflcm.FMFLCMWarning")


def random_problem(seed):
    """Uneven times, correlated covariates in odd units, and a start that is a fifth wrong."""
    rng = np.random.default_rng(seed)
    n_clusters, n_times, p = rng.integers([1, 2, 3], [4, 7, 7])
    n, times = 40 * n_clusters, 2000 + np.cumsum(rng.uniform(0.5, 2, n_times))
    x = rng.normal(size=(n, n_times, p)) + 0.5 * rng.normal(size=(n, n_times, 1))
    labels = np.arange(n) % n_clusters
    curves = rng.normal(size=(n_clusters, 1, p)) + 0.3 * rng.normal(size=(n_clusters, n_times, p))
    curves[:, :, 2:] = 0
    noise = rng.uniform(0.3, 0.7, n_clusters)[labels, None] * rng.normal(size=(n, n_times))
    y = 5 + np.sin(times) + (x * curves[labels]).sum(axis=2) + noise
    start = np.where(rng.random(n) < 0.2, rng.integers(n_clusters, size=n), labels)
    return x * rng.uniform(0.1, 10, p) + rng.normal(size=p), 3 * y, times, start


def as_panel(x, y, times):
    frame = pd.DataFrame(x.reshape(y.size, -1)).add_prefix("X")
    subjects = np.arange(len(y)).repeat(len(times))
    return panel_of(frame.assign(subject=subjects, time=np.tile(times, len(y)), y=y.ravel()))


@pytest.mark.parametrize("name", ["fgs-net", "fs-net", "fs"])
@pytest.mark.parametrize("seed", range(6))
def test_both_estimators_agree_from_one_start(name, seed):
    x, y, times, start = random_problem(seed)
    rng, n_clusters = np.random.default_rng([seed, 1]), start.max() + 1
    lam, smoothness = 10 ** rng.uniform(-1.7, -0.7), 10 ** rng.uniform(-4, -2)
    rho = 1.0 if name == "fs" else rng.uniform(0.7, 0.99)

    penalty = plain.Penalty(name == "fgs-net", rho, smoothness)
    slow = plain.rem(plain.Data(x, y, times), np.eye(n_clusters)[:, start], penalty, lam, 1e-10)
    model = FMFLCM(n_clusters, name, lam=lam, rho=rho, smoothness=smoothness, tol=1e-10)
    fast = model.fit(as_panel(x, y, times), init=start)

    order = (slow.posterior @ fast.posterior.to_numpy()).argmax(axis=0)
    names = [f"X{j}" for j in range(x.shape[2])]
    slopes = (
        fast.coefficients(times, names)["estimate"].to_numpy().reshape(-1, n_clusters, len(times))
    )
    np.testing.assert_allclose(slow.curves[order, 1:], slopes.swapaxes(0, 1), atol=1e-4)
    np.testing.assert_array_equal(slow.curves[order, 1:].any(axis=2), slopes.any(axis=2).T)
    means = slow.curves[order, None, 0] + np.einsum("isj,kjs->kis", x, slow.curves[order, 1:])
    predicted = fast.predict(as_panel(x, y, times)).by_cluster
    np.testing.assert_allclose(means.reshape(n_clusters, -1).T, predicted, atol=1e-3)
    np.testing.assert_allclose(slow.posterior[order].T, fast.posterior, atol=1e-4)
    np.testing.assert_allclose(slow.variances[order], fast.variances, rtol=1e-4)
    chosen = fast.tuning.query("chosen").iloc[0]
    np.testing.assert_allclose([slow.aic, slow.bic], chosen[["aic", "bic"]].tolist(), atol=0.01)


@pytest.mark.parametrize("name", ["fgs-net", "fs-net"])
@pytest.mark.parametrize("seed", range(2))
def test_both_choose_the_same_lambda_from_the_same_path(name, seed, monkeypatch):
    monkeypatch.setattr(plain, "LAMBDAS", np.logspace(0, -3, 37))
    x, y, times, start = random_problem(seed)
    n_clusters, penalty = start.max() + 1, plain.Penalty(name == "fgs-net", 0.8, 3e-3)
    slow = plain.rem(plain.Data(x, y, times), np.eye(n_clusters)[:, start], penalty)
    fast = FMFLCM(n_clusters, name, rho=0.8, smoothness=3e-3).fit(as_panel(x, y, times), init=start)
    chosen = fast.tuning.query("chosen").iloc[0]
    # The fast path passes over a λ that gains less than 0.1 in BIC, so it may stop a step sooner.
    assert slow.lam.mean() == pytest.approx(chosen["lam"], rel=0.2)
    assert slow.bic == pytest.approx(chosen["bic"], abs=1)


def test_a_missing_value_is_refused():
    x, y, times, _ = random_problem(0)
    y[0, 0] = np.nan
    with pytest.raises(ValueError, match="missing"):
        plain.fit(plain.Data(x, y, times))


def test_its_lines_fit_the_books_page():
    lines = Path(plain.__file__).read_text(encoding="utf-8").splitlines()
    assert [line for line in lines if len(line) > 80] == []


def test_it_recovers_the_authors_clusters_and_covariates():
    frame = pd.read_csv(Path(__file__).parents[1] / "reference" / "authors_n180_p10.csv")
    x = frame.filter(like="X").to_numpy().reshape(180, 10, 10)
    y, truth = (frame[name].to_numpy().reshape(180, 10) for name in ("y", "cluster"))
    best = plain.fit(plain.Data(x, y, frame["time"].unique()), grid=[plain.Penalty()])
    assert len(best.proportions) == 3
    assert adjusted_rand_score(truth[:, 0], best.posterior.argmax(axis=0)) > 0.98
    assert best.curves[:, 1:].any(axis=(0, 2)).tolist() == [True] * 6 + [False] * 4
