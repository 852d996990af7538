import numpy as np
import pytest

from fmflcm import AdaptiveFMFLCM, InputError, Result
from fmflcm.extensions.adaptive.calibration import Reference, sequential_p
from fmflcm.extensions.adaptive.null_panels import _units
from fmflcm.simulation import simulate_realistic
from tests.helpers import panel_of, quick

MODEL = AdaptiveFMFLCM((1, 2), n_starts=1)


@pytest.fixture(scope="module")
def frame():
    return simulate_realistic("one differs", 100, 6, n_times=5).frame


def words(result):
    return " ".join(result.summary().split())


def test_a_planted_difference_beats_every_null_panel(frame, tmp_path):
    result = MODEL.fit(panel_of(frame))
    assert result.p_differs is None and "p_differs" not in result.effects
    result.calibrate(9).save(tmp_path / "fit")
    for own in (result, Result.load(tmp_path / "fit")):
        p = own.effects.set_index("covariate")["p_differs"]
        assert own.p_differs == p["X1"] == 0.1 and (p.drop("X1") == 1).all()
        assert "Against 9 null panels" in words(own) and "no null panel" not in words(own)


def test_clusters_that_differ_only_in_level_give_no_evidence_in_the_data_or_in_null_panels():
    frame = simulate_realistic("one cluster: Gaussian", 100, 6).frame
    frame["y"] += 8 * (frame["subject"] <= 40)
    result = MODEL.fit(panel := panel_of(frame))
    assert (result.n_clusters, result.structure) == (2, "level or noise")
    assert "null panel" not in words(result)
    assert result.calibrate(9).p_differs == 1 and "fitted no null panel" in words(result)
    # The null panels keep the two levels, and the search takes them for no difference either.
    reference = Reference.of(result._record, panel, 0)
    levels = reference.panels.response(np.random.default_rng(0)) - reference.panels.mean
    levels = np.sort(levels.mean(axis=0)) * reference.search.design.scaling.y_spread
    assert levels[60:].mean() - levels[:60].mean() == pytest.approx(8, abs=0.5)
    assert sum(reference.evidence(0, replicate).any() for replicate in range(4)) <= 1


def test_workers_do_not_change_the_reference(frame):
    result = MODEL.fit(panel_of(frame))
    one, two = (result.calibrate(3, n_jobs=jobs)._record.facts for jobs in (1, 2))
    assert one == two


def null_panels(frame, **options):
    panel = panel_of(frame, **options)
    return panel, Reference.of(MODEL.fit(panel)._record, panel, 0).panels


def test_errors_are_swapped_within_large_blocks(frame):
    panel, null = null_panels(frame.assign(site=frame["subject"] % 5), blocks="site")
    donors = null.donors(np.random.default_rng(0))
    assert sorted(donors) == list(range(100)) and (donors != np.arange(100)).mean() > 0.8
    assert (panel.blocks[donors] == panel.blocks).all()


def households(frame):
    """Households of two, whose members never have the same number of rows."""
    early = frame.groupby("subject").cumcount() < 4 + frame["subject"] % 2
    return frame.assign(home=(frame["subject"] - 1) // 2)[early]


def test_households_travel_together(frame):
    panel, null = null_panels(households(frame), blocks="home")
    homes = panel.blocks[null.donors(np.random.default_rng(0))].reshape(-1, 2)
    assert (homes[:, 0] == homes[:, 1]).all() and (homes[:, 0] != np.arange(50)).mean() > 0.8


def test_a_difference_is_found_in_households_with_dropout(frame):
    result = MODEL.fit(panel_of(households(frame), blocks="home")).calibrate(9)
    facts = result._record.facts["calibration"]
    assert result.p_differs == 0.1 and max(facts["null_statistics"]) < facts["statistic"] / 2


def test_null_panels_keep_own_slopes_and_curvature():
    frame = simulate_realistic("one cluster: Gaussian", 300, 6).frame
    slopes = np.random.default_rng(0).normal(0, 0.6, 300)[frame["subject"] - 1]
    frame["y"] += slopes * frame["X4"] + 0.5 * frame["X2"] ** 2
    _, null = null_panels(frame)
    design = null.covariance.design
    frame["y"] = null.response(np.random.default_rng(1))[design.rows] * design.scaling.y_spread
    effects = AdaptiveFMFLCM(1).fit(panel_of(frame)).effects.set_index("covariate")
    assert effects.loc["X2^2", "effect_1"] == pytest.approx(0.5, abs=0.08)
    assert effects.loc["X4", "spread"] == pytest.approx(0.6, abs=0.12)


def test_the_test_stops_once_it_cannot_be_significant_and_counts_near_ties(frame, monkeypatch):
    result = MODEL.fit(panel_of(frame))
    nearly = result.effects["evidence_differs"].max() - 1e-10
    monkeypatch.setattr(Reference, "evidence", lambda self, seed, i: np.array([nearly * (i % 2)]))
    facts = result.calibrate(99)._record.facts["calibration"]
    assert result.p_differs == 0.5 and len(facts["null_statistics"]) == 30


def test_the_sequential_p_value_is_valid():
    # Under the null, the data's statistic is one more draw among those of the null panels.
    draws = np.random.default_rng(0).random((20_000, 40))
    p = np.array([sequential_p(row[1:] >= row[0], 4) for row in draws])
    for level in (0.025, 0.05, 0.1, 0.2, 0.5):
        assert (p <= level).mean() == pytest.approx(level, abs=0.008)


def test_too_few_to_swap_are_refused():
    with pytest.raises(InputError, match="would keep their own"):
        _units(np.array([0, 1, 1, 2, 2, 2]), np.zeros(6))


def test_bad_requests(frame):
    with pytest.raises(InputError, match="--method adaptive"):
        quick(1).fit(panel_of(frame)).calibrate()
    with pytest.raises(InputError, match="null panels, must be"):
        AdaptiveFMFLCM(1).fit(panel_of(frame)).calibrate(0)
