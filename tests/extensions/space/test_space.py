"""Spatial fits through the public interface."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import fmflcm
from fmflcm import AdaptiveFMFLCM, FMFLCMWarning, InputError
from fmflcm.simulation import simulate_spatial
from tests.helpers import lattice, panel_of, quick

pytestmark = pytest.mark.filterwarnings("ignore:Good starts|The penalty has:fmflcm.FMFLCMWarning")
GRID = lattice(20)


def simulate(design, **options):
    return simulate_spatial(design, GRID, p=6, n_times=5, **options)


def adaptive(spatial, n_clusters=2, **options):
    return AdaptiveFMFLCM(n_clusters, spatial=spatial, **{"neighbours": GRID} | options)


def paper(spatial, **options):
    return quick(2, errors="correlated", spatial=spatial, neighbours=GRID, **options)


def ari(data, result):
    return adjusted_rand_score(data.labels[result.labels.index], result.labels)


@pytest.fixture(scope="module")
def patches():
    return simulate("patches")


@pytest.fixture(scope="module")
def both():
    data = simulate("patches and shared errors")
    return data, adaptive("membership, errors", (1, 2), n_starts=1).fit(data.panel)


@pytest.mark.parametrize("model", [adaptive, paper])
def test_neighbours_sharpen_patches_for_both_estimators(model, patches):
    result = model("membership").fit(patches.panel)
    assert ari(patches, result) > 0.8 > 0.7 > ari(patches, model(()).fit(patches.panel))
    assert result.spatial["membership"] > 0.5 and result.spatial["errors"] is None

    bands = result.bootstrap(10, progress=False).table
    assert (bands["lower"] < bands["upper"]).all()


def test_scattered_clusters_are_not_smoothed():
    data = simulate("scattered")
    result = adaptive("membership").fit(data.panel)
    assert result.spatial["membership"] < 0.15
    assert ari(data, result) > ari(data, adaptive(()).fit(data.panel)) - 0.03


def test_both_models_together(both):
    data, result = both
    assert result.n_clusters == 2 and ari(data, result) > 0.85
    assert result.spatial["errors"] == pytest.approx(0.7, abs=0.06)
    # The variance is that of the errors themselves, and not of their innovations.
    np.testing.assert_allclose(result.variances, 1, atol=0.25)


def test_shared_errors_pass_for_regions_only_if_left_out_and_then_with_a_warning():
    panel = simulate("shared errors", strength=0.85).panel
    assert adaptive("errors,membership", (1, 2)).fit(panel).n_clusters == 1
    with pytest.warns(FMFLCMWarning, match="any regions may be shared errors"):
        assert adaptive("membership", (1, 2)).fit(panel).n_clusters == 2


def test_a_strength_at_its_limit_is_warned_of():
    with pytest.warns(FMFLCMWarning, match="reached its limit"):
        adaptive("errors", 1).fit(simulate("shared errors", strength=0.999).panel)


def test_the_order_of_the_subjects_does_not_matter(both):
    data, result = both
    codes = np.random.default_rng(0).permutation(400)
    panel = panel_of(data.frame.assign(subject=codes[data.frame["subject"]]))
    other = adaptive("errors,membership", neighbours=codes[GRID]).fit(
        panel, init=result.labels.set_axis(codes)
    )
    assert other.spatial["errors"] == pytest.approx(result.spatial["errors"], abs=0.003)
    assert adjusted_rand_score(other.labels[codes], result.labels) > 0.97


def test_gaps_islands_and_unknown_subjects(both):
    data = both[0]
    frame = data.frame.sample(frac=0.8, random_state=0).query("subject != 210")
    with pytest.warns(FMFLCMWarning, match="'210'|islands: '0', '1'"):
        result = adaptive("errors,membership", neighbours=GRID[(GRID > 1).all(axis=1)]).fit(
            panel_of(frame)
        )
    assert ari(data, result) > 0.8
    assert result.spatial["errors"] == pytest.approx(0.7, abs=0.1)


def test_times_of_their_own_allow_regions_but_not_shared_errors(patches):
    jitter = np.random.default_rng(0).uniform(0, 0.01, len(patches.frame))
    panel = panel_of(patches.frame.assign(time=patches.frame["time"] + jitter))
    assert ari(patches, adaptive("membership", max_knots=4, n_starts=1).fit(panel)) > 0.8
    with pytest.raises(InputError, match="common grid"):
        adaptive("errors").fit(panel)


def test_a_covariate_of_membership_works_beside_the_neighbours(patches):
    hint = patches.labels + np.random.default_rng(0).standard_normal(400)
    frame = patches.frame.assign(hint=hint[patches.frame["subject"]].to_numpy())
    result = adaptive("membership", membership="hint").fit(panel_of(frame))
    row = result.membership.set_index("covariate").loc["hint"]
    assert row["lower"] < 1 < row["upper"] and result.spatial["membership"] > 0.5
    np.testing.assert_allclose(result.predict(frame).posterior, result.posterior, atol=1e-8)
    strangers = frame.assign(subject=frame["subject"] + 1000).drop(columns="y")
    np.testing.assert_allclose(result.predict(strangers).posterior.mean(), result.proportions, 1e-3)


def test_a_saved_fit_keeps_its_map_and_new_places_stand_alone(both, tmp_path):
    data, result = both
    result.save(tmp_path / "fit.fmflcm")
    loaded = fmflcm.Result.load(tmp_path / "fit.fmflcm")
    assert loaded.spatial == result.spatial
    np.testing.assert_allclose(loaded.predict(data.frame).posterior, result.posterior, atol=1e-8)
    strangers = loaded.predict(data.frame.assign(subject=data.frame["subject"] + 1000))
    alone = adjusted_rand_score(data.labels, strangers.labels)
    assert alone == pytest.approx(adjusted_rand_score(data.labels, data.bayes_labels), abs=0.1)


def test_forecast_intervals_cover_responses_that_the_fit_did_not_see(both):
    frame = both[0].frame
    unseen = (frame["time"] == 1) & (frame["subject"] % 2 == 0)
    result = adaptive("errors,membership").fit(panel_of(frame[~unseen]), init=both[1].labels)
    ahead = result.predict(frame.assign(y=frame["y"].mask(unseen))).rows
    assert frame["y"].between(ahead["lower"], ahead["upper"])[unseen].mean() > 0.9
    # With half of the neighbours missing at that time, the intervals are somewhat too wide.
    claimed_sd = (ahead["upper"] - ahead["lower"])[unseen].mean() / (2 * 1.96)
    assert claimed_sd < 1.4 * (ahead["forecast"] - frame["y"])[unseen].std()


def test_under_shared_errors_alone_a_code_of_the_fit_says_nothing(both):
    frame = both[0].frame
    result = adaptive("errors").fit(both[0].panel, init=both[1].labels)
    blind = result.predict(frame.drop(columns="y")).posterior
    np.testing.assert_allclose(blind, np.tile(result.proportions, (400, 1)))

    early = frame.assign(y=frame["y"].where(frame["time"] < 0.5))
    strangers = early.assign(subject=early["subject"] + 1000)
    np.testing.assert_allclose(result.predict(early).posterior, result.predict(strangers).posterior)


def test_a_places_own_responses_do_not_return_through_its_neighbours(both):
    data, result = both
    frame, place = data.frame, 210
    means = result.predict(frame).by_cluster.to_numpy()
    mine, label = (frame["subject"] == place).to_numpy(), result.labels[place] - 1
    moved = frame.assign(y=frame["y"] + mine * (means[:, 1 - label] - means[:, label]))
    other = adaptive("errors,membership").fit(panel_of(moved), init=result.labels)
    assert abs(other.posterior.loc[place, 1] - result.posterior.loc[place, 1]) > 0.5

    before, after = (fit.predict(frame.drop(columns="y")) for fit in (result, other))
    assert after.posterior.loc[place, 1] == pytest.approx(before.posterior.loc[place, 1], abs=0.02)
    # The neighbours' own data still say where the patches are.
    assert adjusted_rand_score(data.labels, before.posterior.idxmax(axis=1)) > 0.5


def test_refits_take_the_neighbours_along(both):
    data, result = both
    stable = fmflcm.stability(result, n_starts=1, n_subsamples=1, progress=False)
    assert stable.subsamples["ari"].min() > 0.8
    model = adaptive("errors,membership", (1, 2), n_starts=1)
    assert fmflcm.cross_validate(model, data.panel, folds=2)["held_out"].idxmax() == 2
    assert fmflcm.compare(model, data.panel, folds=0).table["bic"].idxmin() == "full"
    assert result.calibrate(1, progress=False).p_differs == 1 / 2
    with pytest.raises(InputError, match="spatial errors"):
        result.bootstrap(10)


def test_the_papers_estimator_is_compared_with_its_neighbours(patches):
    comparison = fmflcm.compare(paper("membership", n_starts=1), patches.panel, folds=0)
    assert comparison.results["full"].spatial["membership"] > 0.5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: AdaptiveFMFLCM(spatial="errors"), "needs neighbours"),
        (lambda: adaptive("regions"), "not 'regions'"),
        (lambda: adaptive("errors", switching=True), "cannot be used with spatial"),
        (lambda: paper("errors"), "AdaptiveFMFLCM"),
        (lambda: simulate("patches", strength=1), "between -1 and 1"),
        (
            lambda: simulate_spatial("patches", pd.DataFrame(columns=["subject", "neighbour"])),
            "pair",
        ),
    ],
)
def test_options_that_cannot_work_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
