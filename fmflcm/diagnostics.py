"""What a finished fit should warn of.

EM returns clusters whether or not the model suits the data. So once the winner is chosen,
`Estimator._fit` asks the functions here for signs that it should not be taken at face value. Each
`about_` function returns a list of messages, which is empty if all is well, and none changes the
estimate. Each section below stands alone, and book/reference/warnings.md says what a user should do
about each message.
"""

from statistics import NormalDist

import numpy as np
import pandas as pd

from fmflcm._messages import counted, listed
from fmflcm.em import COLLAPSED, Mixture, State
from fmflcm.fitted import Fitted, lag_correlation
from fmflcm.follow_up import seen_at
from fmflcm.panel import Panel, time_label
from fmflcm.starts import CLEAR_MARGIN, SHUFFLE

_ADAPTIVE = "AdaptiveFMFLCM (--method adaptive)"
# Successive residuals that are more correlated than this are warned of.
_STRONG_CORRELATION = 0.5
# How many dropped covariates are examined for an effect that the penalty took away, and the chance
# of a false alarm among all p.
_CANDIDATES, _FALSE_ALARMS = 5, 0.01
# How many rows back a lagged response is looked for.
_LAGS = (1, 2, 3, 4)
# The pairs of rows that are looked at. A few hundred settle the matter, at any size of panel.
_LEAST_PAIRS, _MOST_PAIRS = 10, 400
# A lag must lie this much nearer to the earlier response than the present response does, in this
# share of the pairs. Rounding and missed visits keep both from being exact.
_NEARER, _SHARE = 0.2, 2 / 3
# A subject dominates if it has this share of the weight, and this many times the mean weight.
_DOMINANT_SHARE, _DOMINANT_WEIGHT = 0.15, 5


# 1. The search, and the clusters that it found


def about_search(fitted: Fitted) -> list[str]:
    """Warnings about the starts, convergence, empty clusters, follow-up and the weights."""
    messages = _about_starts(fitted)
    if not fitted.chosen["converged"]:
        messages.append(
            "The chosen fit did not converge. Raise max_iter (--max-iter), or ask for fewer "
            "clusters."
        )
    if unused := sorted(set(range(len(fitted.estimate.values))) - set(fitted.row_labels)):
        messages.append(
            f"Cluster {unused[0] + 1} is nobody's likeliest, so the data do not show this many "
            "clusters. Ask for fewer."
        )
    messages += _about_constant_responses(fitted) + _about_follow_up(fitted)
    return messages + _about_weights(fitted)


def _about_starts(fitted: Fitted) -> list[str]:
    """A warning, or none, that the data allow other groupings about as well."""
    if (good := disagreeing_starts(fitted)).empty:
        return []
    names = [f"'{row.start}' (ARI {row.ari:.2f})" for row in good.itertuples()]
    counts = count_starts(fitted.tables["starts"]) or {}
    return [
        f"Good starts disagree on the labels: {counts['reached']} of {counts['tried']} reached "
        f"this fit, and {listed(names, 3, quote=False)} ended elsewhere. Read the clusters as one "
        "of several ways to group the subjects. Try more starts (n_starts, --starts), or see "
        "fmflcm.stability (--stability)."
    ]


def disagreeing_starts(fitted: Fitted) -> pd.DataFrame:
    """The good starts that ended with other labels than the fit's.

    A start is good if its BIC is near the best. If no second start confirms the fit, then so is the
    runner-up. The composite likelihood counts each subject once for each row, and so does "near".
    """
    starts, panel = fitted.tables["starts"], fitted.panel
    is_composite = fitted.estimate.errors == "independent"
    margin = CLEAR_MARGIN * (panel.n_observations / panel.n_subjects if is_composite else 1)
    others = starts[starts["bic"].notna() & ~starts["reached"]].sort_values("bic")
    good = others[others["bic"] < starts["bic"].min() + margin]
    return others.head(1) if good.empty and starts["reached"].sum() < 2 else good


def count_starts(starts: pd.DataFrame | None) -> dict[str, int] | None:
    """How many starts were ``tried``, and how many ``reached`` the fit.

    A shuffle begins from the best fit so far, so its return confirms nothing. One counts only if no
    other start found the fit.
    """
    if starts is None:
        return None
    separate = starts[~starts["start"].str.startswith(SHUFFLE)]
    reached = int(separate["reached"].sum())
    return {"tried": len(separate) + (reached == 0), "reached": max(reached, 1)}


def _about_constant_responses(fitted: Fitted) -> list[str]:
    """A cluster of subjects whose response never changes has no variance, and so no likelihood."""
    collapsed = fitted.tuning["failure"] == COLLAPSED
    by_subject = pd.Series(fitted.panel.y).groupby(fitted.panel.subject_index)
    constant = (by_subject.max() == by_subject.min()) & (by_subject.size() > 1)
    if not (collapsed.any() and constant.any()):
        return []
    counts = listed(fitted.tuning.loc[collapsed, "n_clusters"].unique(), quote=False)
    return [
        f"The response never changes in {constant.sum():,} of the subjects, such as "
        f"{listed(fitted.panel.subjects[constant][:3])}. A cluster of them has no variance, so the "
        f"fits with K = {counts} collapsed. Leave them out to look for clusters among the others."
    ]


def _about_follow_up(fitted: Fitted) -> list[str]:
    """A warning for each cluster that was not seen throughout."""
    times, messages = np.unique(fitted.panel.time), []
    for k, seen in enumerate(seen_at(fitted, times), 1):
        spans = []
        # `seen` changes at the first time of each unseen stretch, and just after its last.
        for start, stop in np.flatnonzero(np.diff(np.r_[True, seen, True])).reshape(-1, 2):
            ends = np.unique(times[[start, stop - 1]])
            spans.append(" to ".join(time_label(time, fitted.panel.dated) for time in ends))
        if spans:
            messages.append(
                f"No member of cluster {k} was seen at {fitted.panel.time_name} "
                f"{listed(spans, quote=False)}. Its own curves are left empty there, and its "
                "effects are averaged over the other times. Its predictions there rest on no data."
            )
    return messages


# 2. Errors that are not independent


def about_correlation(fitted: Fitted) -> list[str]:
    """A warning, or none, that errors which the fit takes as independent plainly are not.

    The E-step multiplies a subject's densities over time. If its errors are alike from one time to
    the next, that counts the same evidence many times, and a lasting error can pass for a cluster.
    """
    correlation = lag_correlation(fitted.panel.subject_index, fitted.residuals)
    if fitted.estimate.errors != "independent" or not correlation > _STRONG_CORRELATION:
        return []
    return [
        f"Successive residuals of a subject have a correlation of {correlation:.2f}, but this "
        "fit treats them as independent. It may find false clusters, and select noise. Refit with "
        f'errors="correlated" (--errors correlated), or with {_ADAPTIVE}.'
    ]


# 3. Effects that the penalty took away


def about_shrinkage(fitted: Fitted, mixture: Mixture, state: State) -> list[str]:
    """A warning, or none, that the penalty has taken away an effect which the data show.

    `mixture` and `state` are the winning run's, on the standardised scale. If ρλ is 0 the penalty
    has no SCAD part, and nothing is looked for.
    """
    selects = fitted.chosen["rho"] * fitted.chosen["lam"] > 0
    if not selects or not len(columns := shrunk_columns(mixture, state)):
        return []
    return [
        f"The penalty has shrunk or dropped the effect of "
        f"{listed((fitted.covariates[j - 1] for j in columns), 5)}, which the residuals still "
        "show clearly. It charges every covariate for a whole curve in each cluster. "
        f"{_ADAPTIVE} does not."
    ]


def shrunk_columns(mixture: Mixture, state: State) -> np.ndarray:
    """The columns whose mean effect has lost over a third of its size, or was left out.

    The residuals are regressed on the covariates with constant effects, and an intercept curve.
    Had the penalty taken nothing away, those effects would be zero. Their standard errors are by
    the sandwich over subjects, and the test allows for the number of covariates.
    """
    curves = state.curves
    assert curves and state.membership
    design, size = mixture.design, curves.coef.shape[2]
    errors, weights = mixture.resume(state)[0], state.posterior * design.weights
    score = errors.score(design.residuals(curves.columns, curves.coef), weights).sum(axis=1)

    # Screen the dropped columns by their score statistics, each taken alone. With a subject's score
    # u_i, that is (Σ u_i)² / Σ u_i², which is about χ² with one df if the column has no effect.
    by_subject = np.concatenate([design.by_subject(x, score, 1)[0] for x in design.pieces()])
    statistic = by_subject.sum(axis=1) ** 2 / np.maximum((by_subject**2).sum(axis=1), 1e-300)
    statistic[curves.columns] = 0
    columns = np.unique(np.r_[0, curves.columns, np.argsort(-statistic)[:_CANDIDATES]])

    # Among the L · A regressors, take every column's constant and the rest of the intercept's.
    regressors = np.r_[np.arange(len(columns)), len(columns) * np.arange(1, size)]
    gram = errors.gram(columns, weights, size)
    gram = gram.reshape(-1, *gram.shape[-2:]).sum(axis=0)[np.ix_(regressors, regressors)]
    scores = design.by_subject(design.x.take(columns, axis=1), score, size)
    scores = scores.reshape(-1, design.y.shape[1])[regressors]
    # Each subject's influence on the constant effects (A, n) is (X′WX)⁻¹ times its own score. Their
    # sum is the effect that is lost, and their spread gives its standard error.
    influence = (np.linalg.pinv(gram, 1e-8, hermitian=True) @ scores)[: len(columns)]
    lost = influence.sum(axis=1)
    standard_error = influence.std(axis=1, ddof=1) * np.sqrt(influence.shape[1])

    # The first basis function is the constant 1, so its coefficient is a curve's mean over time.
    kept = state.membership.proportions @ curves.on(columns)[:, :, 0]
    tail = _FALSE_ALARMS / 2 / max(design.n_columns - 1, 1)  # Bonferroni's.
    critical = -NormalDist().inv_cdf(tail)
    significant = np.abs(lost) > critical * standard_error
    # To lose over half of what is kept is to lose over a third of the whole.
    large = np.abs(lost) > np.abs(kept) / 2
    return columns[significant & large & (columns > 0)]


# 4. Covariates that are earlier responses


def about_lags(panel: Panel, names: list[str]) -> list[str]:
    """A warning, or none, of the lagged responses `names`.

    With S rows a subject, the bias that it quotes is −(1 + effect) / S. It arises because the
    subject's own level is estimated from the same few errors that the lag contains.
    """
    rows = panel.n_observations / panel.n_subjects
    note = (
        f"{listed(names)} looks like a lagged response, so no mean of it is added and it has no "
        "average between subjects. In a short panel its effect within subjects is biased "
        f"downwards, by roughly (1 + effect) / {rows:.0f} with {rows:.0f} rows a subject, and "
        "the other effects are biased with it. Leave it out, or check the result with an "
        "estimator for dynamic panels, such as Arellano and Bond's."
    )
    return [note] if names else []


def lagged_responses(panel: Panel) -> list[str]:
    """The covariates that repeat the subject's response of one to four rows before.

    Ranks are compared, so that the lag may be on another scale, as it is with `log_response`.

    Such a covariate holds the subject's earlier errors, so it is not independent of a lasting
    error.
    """
    assert panel.y is not None
    found = np.zeros(panel.n_covariates, dtype=bool)
    for lag in _LAGS:
        same_subject = panel.subject_index[lag:] == panel.subject_index[:-lag]
        earlier = np.flatnonzero(same_subject & (panel.y[lag:] != panel.y[:-lag]))
        if len(earlier) < _LEAST_PAIRS:
            continue
        # After a missed visit the row before is not the time before, so short steps are preferred.
        steps = panel.time[earlier + lag] - panel.time[earlier]
        earlier = earlier[steps <= 1.2 * np.quantile(steps, 0.25)]
        earlier = earlier[:: 1 + len(earlier) // _MOST_PAIRS]
        values = np.c_[panel.y[earlier], panel.y[earlier + lag], panel.x[earlier + lag]]
        ranks = pd.DataFrame(values).rank().to_numpy()
        # How far the earlier response lies from the present one (column 0) and from each covariate.
        distances = np.abs(ranks[:, 1:] - ranks[:, :1])
        near = distances[:, 1:] <= _NEARER * distances[:, :1]
        # The response at baseline is the same in all of a subject's rows, and is no lag.
        changes = (panel.x[earlier + lag] != panel.x[earlier]).any(axis=0)
        moves = distances[:, 0] > 0
        if moves.sum() >= _LEAST_PAIRS:
            found |= changes & (near[moves].mean(axis=0) > _SHARE)
    return [name for name, is_lag in zip(panel.covariates, found, strict=True) if is_lag]


# 5. Very unequal weights


def _about_weights(fitted: Fitted) -> list[str]:
    """A warning, or none, that one subject has enough weight to decide the fit."""
    weights = fitted.panel.weights
    if not is_dominated(weights):
        return []
    opening = (
        f"One subject has {weights.max() / weights.sum():.0%} of the weight "
        f"({fitted.panel.subjects[weights.argmax()]}), and a fit can take its noise for a curve or "
        "a cluster."
    )
    if not fitted.typed_options.adaptive:
        return [f"{opening} Rely on the averages, or use {_ADAPTIVE}, which trims such weights."]
    used = trimmed(weights)
    return [
        f"{opening} So this fit trimmed the weights of {counted((used < weights).sum(), 'subject')}"
        f" to {used.max() / used.sum():.0%} of the total each. The averages use the full weights."
    ]


def is_dominated(weights: np.ndarray) -> bool:
    """Whether one of the subjects' `weights` (n,) could decide a fit."""
    return weights.max() >= max(_DOMINANT_SHARE * weights.sum(), _DOMINANT_WEIGHT * weights.mean())


def trimmed(weights: np.ndarray) -> np.ndarray:
    """The `weights` (n,), capped if one dominates. Only the adaptive estimator fits with these.

    The cap is a tenth of the total weight of the lighter nine tenths of the subjects, or the
    largest of their weights if that is more.

    Its heavy tails are the reason. Let a curve pass through the m values of a subject who has the
    share s of the weight. As the scale shrinks, a t likelihood gains ½ (s m − (1 − s) ν) log(1 /
    scale). With ν = 2.5 and m = 12 that has no bound once s is over 0.17, and the fit collapses
    onto the one subject. A larger ν is no cure, since all the others can then pass for outliers.
    """
    if not is_dominated(weights):
        return weights
    lighter = weights[weights <= np.quantile(weights, 0.9, method="lower")]
    return np.minimum(weights, max(lighter.max(), lighter.sum() / 10))
