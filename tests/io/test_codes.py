"""Codes stay codes, and values that may be codes are pointed out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fmflcm import FMFLCMWarning, InputError, Panel, Result, read_table
from fmflcm._cli import main
from fmflcm.io.suspect_values import code_note
from tests.helpers import quick

pytestmark = pytest.mark.filterwarnings("error::fmflcm.FMFLCMWarning", "ignore:Successive resid")

CASES = Path(__file__).parents[1] / "io" / "cases"
LONG = pd.DataFrame({"id": np.arange(80) // 4, "t": [1, 2, 3, 4] * 20})
LONG[["x", "y"]] = np.random.default_rng(0).normal(size=(80, 2)).round(2)


def build(table, **options):
    return Panel.from_frame(table, **{"subject": "id", "time": "t", "response": "y"} | options)


def in_two_groups(folder, first, second, **writing):
    table = LONG.assign(g=np.where(LONG["id"] < 8, first, second))
    table.to_csv(folder / "t.csv", index=False, **writing)
    return read_table(folder / "t.csv")


def test_dotted_subjects_stay_apart():
    assert build(read_table(CASES / "dotted_codes.csv"), time="wave").n_subjects == 40


@pytest.mark.parametrize(
    ("first", "second", "writing"),
    [("1.1", "1.10", {}), ("2.10", "2.100", {}), ("1,1", "1,10", {"sep": ";", "decimal": ","})],
)
def test_dotted_codes_differ_in_every_role_but_that_of_a_number(tmp_path, first, second, writing):
    table = in_two_groups(tmp_path, first, second, **writing)
    assert build(table, where={"g": first.replace(",", ".")}).n_subjects == 8
    assert len(build(table, categorical="g").levels["g"]) == 2
    assert build(table, covariates=[], blocks="g").blocks.max() == 1
    with pytest.warns(FMFLCMWarning, match="constant: 'g'"):
        build(table)
    with pytest.raises(InputError, match="are one number"):
        build(table, time="g")


def test_a_dotted_code_on_its_own_in_new_rows(tmp_path):
    table = in_two_groups(tmp_path, "1.1", "1.10")
    result = quick(1, lam=0).fit(build(table, categorical="g"))
    result.save(tmp_path / "result.fmflcm")
    table[-4:].to_csv(new := tmp_path / "new.csv", index=False)
    with pytest.raises(InputError, match="Read it as text"):
        result.predict(read_table(new))
    assert_allclose(result.predict(read_table(new, text="g")).fitted, result.fitted[-4:])
    assert not main(["predict", str(tmp_path), str(new), f"--out={tmp_path}"])
    assert_allclose(pd.read_csv(tmp_path / "predictions.csv")["fitted"], result.fitted[-4:])


@pytest.mark.parametrize(("first", "second"), [("serum", "Serum"), ("no", "no."), ("07", "7")])
def test_a_choice_that_leaves_out_a_look_alike_is_warned_of(tmp_path, first, second):
    table = in_two_groups(tmp_path, first, second)
    with pytest.warns(FMFLCMWarning, match="look alike were kept as different values"):
        assert build(table, where={"g": first}).n_subjects == 8
    assert build(table, covariates="x", where={"g": [first, second]}).n_subjects == 20


@pytest.mark.parametrize("day", ["2020-01-31", "31/01/2020", pd.Timestamp("2020-01-31")])
def test_a_date_can_be_chosen(tmp_path, day):
    table = in_two_groups(tmp_path, "2020-01-31", "2021-01-31")
    assert build(table, where={"g": day}).n_subjects == 8


def test_a_surveys_negative_codes():
    table, roles = read_table(CASES / "survey_codes.csv"), {"time": "year", "response": "pay"}
    with pytest.warns(FMFLCMWarning, match="codes for a missing value.*-5 in 'hours'.*-1 in"):
        build(table, **roles)
    with pytest.warns(FMFLCMWarning, match="lacking a covariate: 20 of"):
        panel = build(table, missing=range(-5, 0), drop_incomplete=True, **roles)
    assert_allclose(quick(1, lam=0).fit(panel).averages["estimate"].iloc[0], 0.203, atol=5e-4)


@pytest.mark.parametrize(
    ("draw", "codes"),
    [
        (lambda r: r.normal(40, 8, 300).round(), [-1]),
        (lambda r: r.lognormal(size=300).round(2), [-1, -2, -1]),
        (lambda r: r.integers(1, 6, 300), [-1, -2] * 6),
        (lambda r: r.integers(0, 2, 300), [-7, -8]),
        (lambda r: r.poisson(2, 300), [-8] * 3),
        (lambda r: r.normal(40, 5, 300).round() * (r.random(300) < 0.6), [-1, -2, -3] * 4),
    ],
)
def test_negative_codes_are_found_when_planted_and_not_otherwise(draw, codes):
    values = draw(np.random.default_rng(0)).astype(float)
    assert not code_note({"v": values})
    values[: 7 * len(codes) : 7] = codes
    assert all(f"{code} in 'v'" in code_note({"v": values})[0] for code in codes)


def test_change_scores_and_times_from_an_event_are_not_taken_for_codes():
    random = np.random.default_rng(0)
    scores = [
        random.normal(mean * spread, spread, size).round(decimals)
        for mean in (0, 1, 1.5, 2)
        for spread in (1, 4, 20)
        for size in (40, 400)
        for decimals in (0, 1)
    ]
    scores += [np.tile([-2.0, 0, 2, 4, 6], 50), np.tile([-1.0, 1, 1, 1, 1], 50)]
    assert not code_note(dict(enumerate(scores)))


def test_a_level_named_na_is_kept_as_advised():
    table = read_table(CASES / "region_na.csv")
    advice = "text 'NA' in 'region' was taken for a missing value.*--categorical"
    with pytest.raises(InputError, match=advice):
        build(table, time="year")
    with pytest.warns(FMFLCMWarning, match=f"{advice}|constant"):
        build(
            table.assign(region=table["region"].where(table["region"] == "NA", "EU")), time="year"
        )
    assert "NA" in build(table, time="year", categorical="region").levels["region"]


def test_a_fit_with_no_covariates_is_advised_and_works(tmp_path, capsys):
    flags = ["--subject=area", "--time=year", "--response=value", "--clusters=1", "--lam=0"]
    command = ["fit", str(CASES / "only_flags.csv"), *flags, f"--out={tmp_path}"]
    assert main(command) == 1 and '--covariates ""' in capsys.readouterr().err
    assert main([*command, "--covariates", ""]) == 0


def test_a_mostly_imputed_covariate_is_named_and_remembered(tmp_path):
    rare = np.arange(80) % 3 == 0
    table = LONG.assign(
        x=LONG["x"].where(rare),
        kind=pd.Series(np.where(np.arange(80) % 2, "a", "b")).where(rare),
        some=np.sin(LONG["y"]).where(~rare),
        age=LONG["id"].where(LONG["t"] == 1),
    )
    with pytest.warns(FMFLCMWarning) as caught:
        panel = build(table, impute=True)
    assert "mostly imputed: 'x' (66%), 'kind' (66%). " in str(caught[-1].message)
    quick(1, lam=0).fit(panel).save(tmp_path / "r")
    assert Result.load(tmp_path / "r")._record.panel._mostly_imputed == ["x", "kind[b]"]
