"""A fit as one HTML page that needs no other file."""

import base64
import io
import re
import warnings
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd

from fmflcm import __version__, counties, summary
from fmflcm._messages import FMFLCMWarning, InputError
from fmflcm.bootstrap import Bands
from fmflcm.drawing import svg
from fmflcm.drawing.marks import Chart, legend
from fmflcm.extensions.extended_tables import ExtendedTables
from fmflcm.extensions.forecasts.backtest_scores import Backtest
from fmflcm.extensions.validation.outcomes import Stability
from fmflcm.report import (
    average_notes,
    average_tables,
    charts,
    effect_tables,
    finding,
    full_summary,
    methods,
    verdict,
)

_MOST_AVERAGES, _MOST_CURVES, _MOST_ROWS, _MOST_WORST = 6, 12, 60, 5
_HEADINGS = {
    "n_clusters": "K",
    "n_selected": "curves selected",
    "rho": "ρ",
    "smoothness": "r",
    "bic": "BIC",
    "final_bic": "final BIC",
    "subject_bic": "subject-level BIC",
    "rmse": "RMSE",
    "ari": "ARI with this fit",
    "n_rows": "rows",
    "coverage": "share in the 95% interval",
    "width": "its mean width",
    "sds": "residual (SDs)",
    "evidence_varies": "varies in time",
    "evidence_differs": "differs",
    "selection": "share of subsamples",
    "held_out": "held-out log-likelihood",
    "held_out_se": "SE of gap to best",
    "held_out_rmse": "held-out RMSE",
}


def render(
    result: ExtendedTables,
    bands: Bands | None,
    comparison: pd.DataFrame | None,
    stability: Stability | None,
) -> str:
    """The page. The template escapes all text, so a user's names cannot become markup."""
    backtest = Backtest.of(result._record)
    figures = {
        "averages": charts.averages_by_time(result, _MOST_AVERAGES),
        "own_slopes": charts.own_slopes(result),
        "forecasts": charts.forecasts(result, backtest) if backtest else [],
        "curves": charts.leading_effects(result, _MOST_CURVES, bands, {})
        if result.selected
        else [],
        "trajectories": charts.trajectories(result),
        "flows": charts.flows(result) if result.switching and result.switching["n_moved"] else [],
        "tuning": charts.tuning(result),
        "residuals": charts.residuals(result),
    }
    remarks = [*result.warnings, *(bands.warnings if bands else ())]
    remarks += summary.remarks(result, verdict.cannot_decide(result))
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"cell": summary.cell, "heading": lambda n: _HEADINGS.get(n, n)}
    environment.filters["words"] = re.compile(r"(--[a-z][a-z-]*)").split
    template = (files("fmflcm.report") / "page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        result=result,
        options=result._options,
        opening=finding.opening(result),
        averages=average_tables,
        notes=average_notes.notes(result),
        effects=effect_tables,
        methods=methods,
        structure=verdict,
        backtest=backtest,
        untried=result.tuning.drop(summary.tried(result).index)["n_clusters"],
        summary=full_summary,
        facts=summary.facts(result),
        remarks=remarks,
        has_slopes=bool(result._estimate.slopes),
        has_whole_effects=any(name in result._estimate.mean_sources for name in result.selected),
        tables=_tables(result),
        figures={name: _figure(drawn) for name, drawn in figures.items()},
        most={"rows": _MOST_ROWS, "curves": _MOST_CURVES},
        charts=charts,
        maps=_maps(result),
        bands=bands,
        comparison=comparison,
        stability=stability,
        version=__version__,
    )


def _tables(result: ExtendedTables) -> dict[str, pd.DataFrame]:
    tuning, dated = result.tuning, result._record.panel.dated
    by_k = ["n_clusters", "rho", "smoothness", "n_selected", "df", "bic", "subject_bic"]
    if result._options.adaptive:
        by_k = ["n_clusters", "n_selected", "df", "bic"]
    evidence = result.effects.filter(regex="^(covariate|evidence)").head(_MOST_ROWS)
    rows = result.worst_rows(_MOST_WORST).astype({"subject": str})
    rows["time"] = rows["time"].astype(str) if dated else rows["time"].map("{:.7g}".format)
    return {
        "evidence": evidence.dropna(axis=1, how="all")
        .round(1)
        .rename(columns={"evidence": "belongs"}),
        "by_k": tuning.loc[tuning["best_for_k"], [*by_k, "converged"]],
        "posteriors": result.mean_posteriors.round(3).add_prefix("cluster ").reset_index(),
        "worst_subjects": result.worst_subjects(_MOST_WORST).astype({"subject": str}),
        "worst_rows": rows,
    }


def _figure(drawn: list[Chart]) -> dict[str, Any]:
    """Each chart is a picture of its own, so that a narrow screen can stack them."""
    return {
        "images": [(_data_url(svg.picture(chart).encode(), "svg+xml"), chart) for chart in drawn],
        "keys": [(_data_url(svg.key(m).encode(), "svg+xml"), m.label) for m in legend(drawn)],
    }


def _maps(result: ExtendedTables) -> dict[str, Any] | None:
    """The maps and what they leave out, or None unless the subjects are counties."""
    if not counties.looks_like_counties(result.labels.index):
        return None
    means = result.residuals.groupby("subject").mean()
    reach = means.abs().quantile(0.99)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FMFLCMWarning)
            images = {
                "clusters": _map(result.labels, clusters=True),
                "residuals": _map(means, label="Mean residual", limits=(-reach, reach)),
            }
    except InputError as error:
        note = f"The subjects look like US county codes, but no map was drawn. {error}"
        return {"images": None, "notes": [note]}
    notes = [str(warning.message) for warning in caught if warning.category is FMFLCMWarning]
    return {"images": images, "notes": notes[:1]}


def _map(values: pd.Series, **options: Any) -> str:
    data = io.BytesIO()
    counties.plot_map(values, **options).savefig(data, format="png", dpi=150)
    return _data_url(data.getvalue(), "png")


def _data_url(data: bytes, media: str) -> str:
    return f"data:image/{media};base64,{base64.b64encode(data).decode()}"
