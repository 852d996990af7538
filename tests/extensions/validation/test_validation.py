import numpy as np
import pytest

from fmflcm import InputError, compare, cross_validate, stability
from fmflcm.simulation import simulate
from tests.helpers import quick


@pytest.mark.parametrize(
    ("options", "winner"),
    [
        ({"proportions": (1,), "level_share": 0.8}, "one cluster"),
        ({"proportions": (1, 1), "shared": True, "variances": (5, 1)}, "null"),
        ({"proportions": (1, 1), "shared": True, "shifts": (0, 3)}, "null"),
        ({"proportions": (1, 1)}, "full"),
    ],
)
def test_the_comparison_finds_what_differs(options, winner):
    panel = simulate(200, 8, **options).panel
    assert compare(quick(2, errors="correlated"), panel, folds=0).best == winner


def test_held_out_likelihood_is_that_of_subjects_left_out_of_the_fit():
    panel = simulate(90, 8, proportions=(1, 1)).panel
    table = cross_validate(quick((1, 2)), panel, folds=2)
    fold = np.random.default_rng(0).permutation(90) % 2
    fits = [quick(2).fit(panel.subset(fold != f)) for f in (0, 1)]
    total = sum(fits[f].predict(panel.subset(fold == f)).log_likelihood.sum() for f in (0, 1))
    assert table.loc[2, "held_out"] == pytest.approx(total / 90)
    assert (table["held_out"] < table["log_likelihood"] / 90).all()
    assert table.loc[2, "held_out"] - table.loc[1, "held_out"] > 3 * table.loc[1, "held_out_se"] > 0


def test_real_clusters_are_stable_and_forced_ones_are_not():
    real, forced = (
        stability(
            quick(2, min_share=0).fit(simulate(150, 8, proportions=shares).panel),
            n_starts=5,
            n_subsamples=4,
        )
        for shares in ((1, 1), (1,))
    )
    assert real.starts["reached_best"].all() and real.subsamples["ari"].min() > 0.9
    assert real.selection.tolist() == [1] * 6 + [0] * 2
    assert forced.starts["reached_best"].sum() <= 2
    assert forced.subsamples["ari"].fillna(0).mean() < 0.5


def test_bad_requests():
    panel = simulate(30).panel
    with pytest.raises(InputError, match="exceed 1"):
        compare(quick(1), panel)
    with pytest.raises(InputError, match="must be 0, or from 2"):
        cross_validate(quick(1), panel, folds=1)


@pytest.mark.parametrize(("errors", "level_share"), [("independent", 0), ("correlated", 0.6)])
def test_needless_clusters_do_not_lower_the_held_out_rmse(errors, level_share):
    panel = simulate(150, 6, proportions=(1,), n_times=4, level_share=level_share).panel
    model = quick((1, 2), errors=errors, min_share=0, lam=0)
    rmse = cross_validate(model, panel, folds=2)["held_out_rmse"]
    assert rmse[2] >= rmse[1]


def test_held_out_rmse_scores_later_rows_that_the_forecast_has_not_seen():
    data = simulate(90, 8, proportions=(1, 1))
    table = cross_validate(quick((1, 2)), data.panel, folds=2)
    fold = np.random.default_rng(0).permutation(90) % 2
    errors = []
    for f in (0, 1):
        test = data.panel.subset(fold == f).to_frame()
        early = test.assign(y=test["y"].where(test["time"] < 0.5))
        forecast = quick(2).fit(data.panel.subset(fold != f)).predict(early).forecast
        errors += list((test["y"] - forecast.to_numpy())[early["y"].isna()])
    assert table.loc[2, "held_out_rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert table.loc[2, "held_out_rmse"] < 0.8 * table.loc[1, "held_out_rmse"]


def test_icl_uses_the_likelihood_to_which_the_posteriors_belong():
    result = quick(2).fit(simulate(90, 8, proportions=(1, 1), snr=0.5).panel)
    chosen = result.tuning.query("chosen").iloc[0]
    entropy = -(result.posterior * np.log(result.posterior)).sum().sum()
    assert entropy > 1 and abs(chosen["bic"] - chosen["subject_bic"]) > 10
    assert result.icl == pytest.approx(chosen["subject_bic"] + 2 * entropy)
