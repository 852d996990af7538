"""A finished fit as plain data, in the units of the user's panel.

The search works on standardised data, and numbers its clusters as they come. This file takes its
winner back to the data's own units, and numbers the clusters by size. There are n subjects, N rows,
K clusters and L knots. The additions extend `Estimate` and `Fitted` by subclassing them.

Start reading at `Estimate`, which holds the parameters and can be applied to any panel. `Fitted`
adds what belongs to the fitted panel, such as the posterior and the tuning table. `tables.py` shows
both to the user.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from fmflcm import __version__
from fmflcm.basis import SplineBasis
from fmflcm.design import Design, Scaling
from fmflcm.em import Constant, Membership, State, e_step
from fmflcm.errors import Errors, Independent
from fmflcm.options import Options
from fmflcm.panel import Panel
from fmflcm.starts import SAME_OPTIMUM, SHUFFLE, Found, Run, adjusted_rand, choose

# The columns of the tuning table, with what a run that failed shows in them.
_TUNING = {
    **dict.fromkeys(["rho", "smoothness", "lam"], np.nan),
    "n_selected": 0,
    **dict.fromkeys(["df", "log_likelihood", "composite_log_likelihood"], np.nan),
    **dict.fromkeys(["aic", "bic", "subject_bic"], np.nan),
    "n_iter": 0,
    "converged": False,
}


# A fit keeps its panel's subjects, times and response, and none of the other columns.
_NOT_KEPT: dict[str, Any] = {"_others": None, "_places": None, "_filled": {}, "_file_order": None}


class Applied(NamedTuple):
    """An estimate applied to a panel: one E-step, with what it computed on the way.

    `residuals` is (S, K, n). `chances` (K, n) is the posterior as the EM loop holds it, and
    `posterior` (n, K) as a table does. `means` (N, K) is each cluster's mean in each row, and
    `row_posterior` (N, K) gives each row its subject's posterior. `log_likelihood` (n,) is each
    subject's log Σ_k π_k f_ik, which is NaN for a subject with no response.
    """

    errors: Errors
    residuals: np.ndarray
    chances: np.ndarray
    means: np.ndarray
    posterior: np.ndarray
    row_posterior: np.ndarray
    log_likelihood: np.ndarray

    @classmethod
    def of(cls, errors: Errors, membership: Membership, residuals: np.ndarray) -> "Applied":
        """One E-step at the `residuals` (S, K, n). A row with no response still gets its means."""
        design = errors.design
        slot, subject = design.rows
        # The means are read off before the residuals of rows with no response are set to zero.
        means = (design.y[:, None] - residuals)[slot, :, subject]
        residuals *= design.observed[:, None]
        chances, likelihood = e_step(errors.log_density(residuals), membership.log_prior)
        posterior = membership.by_cluster(chances).T
        likelihood = np.where(design.counts > 0, likelihood, np.nan)
        return cls(errors, residuals, chances, means, posterior, posterior[subject], likelihood)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The paper's Φ = (β, σ², π), in the data's own units.

    `values` (K, 1 + selected, L) holds the curves at the `knots`, the intercept first. A natural
    spline is fixed by its values at its knots, so nothing here depends on our choice of basis.
    `parameters` has a row for each cluster, and belongs to the error model that `errors` names.
    """

    knots: np.ndarray
    selected: tuple[str, ...]
    values: np.ndarray
    proportions: np.ndarray
    errors: str
    parameters: np.ndarray

    @classmethod
    def of(
        cls,
        run: Run,
        design: Design,
        names: Sequence[str],
        errors: str = "independent",
        n_variances: int = 1,
    ) -> Self:
        """From a run on `design`, whose columns after the intercept have these `names`.

        The first `n_variances` parameters of the errors are in the response's units, squared.
        """
        state, order = run.state, by_size(run)
        assert state and state.curves and state.membership and state.parameters is not None
        # The intercept always gets a row, which is zero if the model has none.
        columns, knots = np.union1d([0], state.curves.columns), design.basis.knots
        at_knots = design.basis(knots)[:, : state.curves.coef.shape[2]].T
        # Clusters that share their errors have one row of parameters between them.
        parameters = state.parameters[order % len(state.parameters)]
        parameters[:, :n_variances] *= design.scaling.y_spread**2
        return cls(
            knots=knots,
            selected=tuple(names[column - 1] for column in columns[1:]),
            values=design.scaling.to_data(state.curves.on(columns)[order], columns) @ at_knots,
            proportions=state.membership.proportions[order],
            errors=errors,
            parameters=parameters,
        )

    @property
    def covariates(self) -> list[str]:
        """The selected covariates."""
        return list(self.selected)

    @property
    def needed(self) -> list[str]:
        """The columns of a panel that the model uses."""
        return self.covariates

    @property
    def variances(self) -> np.ndarray:
        """Each cluster's σ²: (K,)."""
        return self.parameters[:, 0]

    @property
    def variance_parts(self) -> dict[str, np.ndarray]:
        """The errors' parameters by name. Independent errors are all noise."""
        return {"noise": self.variances}

    @cached_property
    def basis(self) -> SplineBasis:
        """The natural splines on the knots."""
        return SplineBasis(self.knots)

    @cached_property
    def coef(self) -> np.ndarray:
        """The curves in `basis`: (K, 1 + selected, L)."""
        return self.values @ np.linalg.inv(self.basis(self.knots)).T

    def from_knots(self, times: np.ndarray) -> np.ndarray:
        """The matrix (times, L) that takes a curve's values at the knots to those at `times`.

        Values v at the knots have the coefficients Ψ(knots)⁻¹ v, so it is Ψ(times) Ψ(knots)⁻¹.
        """
        return self.basis(times) @ np.linalg.inv(self.basis(self.knots))

    def half_widths(self, times: np.ndarray) -> np.ndarray | None:
        """Half the width of the curves' bands. The paper's estimator needs the bootstrap."""
        return None

    def restrict(self, panel: Panel) -> Panel:
        """The panel with the selected covariates alone."""
        columns = [panel.covariates.index(name) for name in self.selected]
        return replace(panel, x=np.column_stack([panel.x[:, columns]]), covariates=self.selected)

    def apply(self, panel: Panel) -> Applied:
        """The E-step on `panel`.

        The estimate is in the data's own units, so this design is not standardised.
        """
        design = Design(self.restrict(panel), self.basis, Scaling.none(len(self.selected)))
        residuals = design.residuals(np.arange(design.n_columns), self.coef)
        errors = Independent(design, len(self.values), self.parameters)
        return Applied.of(errors, Constant.of(self.proportions), residuals)

    def importance(self, panel: Panel) -> np.ndarray:
        """The relative importance of the paper's section 4, for each selected covariate:

            RI_j = ‖β_j‖ · √(mean_i ‖X_ij − mean curve of X_j‖²).

        A coefficient's size depends on its covariate's units, and this product does not.
        """
        x, psi = self.restrict(panel).x, self.basis(panel.time)
        # A covariate's mean curve is its regression on the basis, which needs no common times.
        about_mean = x - psi @ np.linalg.lstsq(psi, x)[0]
        counts = np.bincount(panel.subject_index)[panel.subject_index]
        # Each subject's mean square over its own rows stands for the integral over time.
        spread = np.sqrt(1 / counts @ about_mean**2 / panel.n_subjects)
        # The basis is orthonormal, so ∫β² is the sum of the squared coefficients.
        return np.sqrt((self.coef[:, 1:] ** 2).sum(axis=(0, 2))) * spread


@dataclass(frozen=True, eq=False)
class Fitted:
    """All that the paper's estimator found in one `panel`, whose columns were the `covariates`.

    `means` (N, K) is each cluster's mean in each row, and `posterior` (n, K) is ω. `lam` has one
    value, or one for each cluster. `objective` is the penalised log-likelihood after each step.
    `tuning` has a row for each K and (ρ, r), and `tables` holds that of the ``"starts"``.
    `version` is the release that made the fit.

    `panel` has lost its covariates' values, so that a saved result does not hold them. `options`
    are the estimator's, and `facts` holds any further findings as plain data.
    """

    estimate: Estimate
    panel: Panel
    covariates: tuple[str, ...]
    means: np.ndarray
    posterior: np.ndarray
    importance: np.ndarray
    lam: np.ndarray
    objective: np.ndarray
    tuning: pd.DataFrame
    options: dict[str, Any]
    warnings: tuple[str, ...]
    method: str = "paper"
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    facts: dict[str, dict[str, Any]] = field(default_factory=dict)
    version: str = __version__
    # A copy of the user's whole panel, until the additions have taken what they need from it.
    given: Panel | None = None

    @classmethod
    def of(
        cls,
        found: dict[int, Found],
        estimate: Estimate,
        applied: Applied,
        panel: Panel,
        options: dict[str, Any],
        log_jacobian: float,
    ) -> Self:
        """From what the search `found`, and its winner's `estimate` as `applied` to `panel`.

        `log_jacobian` is N log s_y, for the response's spread s_y. A density of the standardised
        response is s_y times that of the response, so a log-likelihood loses this on its way back.
        """
        winner = choose(found)
        state = winner.best.state
        assert state
        lam = getattr(state.curves, "lam", np.zeros(0))
        return cls(
            estimate=estimate,
            panel=replace(panel, x=np.empty((panel.n_observations, 0)), covariates=(), **_NOT_KEPT),
            covariates=panel.covariates,
            means=applied.means,
            posterior=applied.posterior,
            importance=estimate.importance(panel),
            lam=lam[by_size(winner.best)] if len(lam) > 1 else lam,
            objective=np.array(state.objective) - log_jacobian,
            tuning=_tuning(found, winner.best),
            options=options,
            warnings=panel.notes,
            tables={"starts": _starts(winner)},
        )

    def without(self, visits: dict[str, Any] | None) -> Self:
        """The fit, with a record of the `visits` that it left out. See `uniform_visits.py`."""
        return replace(self, facts=self.facts | {"uniform_visits": visits}) if visits else self

    def keeping(self, panel: Panel) -> Self:
        """The fit with a copy of the user's `panel`, which the user may go on to change."""
        assert panel.y is not None
        x, y, time, weights = map(np.copy, (panel.x, panel.y, panel.time, panel.weights))
        return replace(self, given=replace(panel, x=x, y=y, time=time, weights=weights))

    @property
    def uniform_visits(self) -> dict[str, Any] | None:
        """The visits that the fit left out, since all had the same response there."""
        return self.facts.get("uniform_visits")

    @property
    def differing(self) -> list[str]:
        """The selected covariates with a curve for each cluster, if there are several."""
        return [] if self.typed_options.shared else list(self.estimate.selected)

    @cached_property
    def typed_options(self) -> Options:
        """The `options`, with a default for any that the fit's release did not have."""
        return Options.of(self.method, self.options)

    @cached_property
    def chosen(self) -> pd.Series:
        """The winner's row of `tuning`."""
        return self.tuning[self.tuning["chosen"]].iloc[0]

    @property
    def supplied(self) -> list[str]:
        """The covariates that the user gave."""
        return list(self.covariates)

    @property
    def row_labels(self) -> np.ndarray:
        """Each row's likeliest cluster, from 0."""
        return self.posterior.argmax(axis=1)[self.panel.subject_index]

    @property
    def fitted(self) -> np.ndarray:
        """Each row's mean in its likeliest cluster: (N,)."""
        return self.means[np.arange(len(self.means)), self.row_labels]

    @property
    def residuals(self) -> np.ndarray:
        """The responses less `fitted`: (N,)."""
        assert self.panel.y is not None
        return self.panel.y - self.fitted

    @property
    def entropies(self) -> np.ndarray:
        """Each subject's entropy −Σ_k ω_k log ω_k, which is 0 if its label is certain: (n,)."""
        from scipy.special import entr  # A fit need not wait for SciPy.

        return entr(self.posterior).sum(axis=1)

    def state(self, design: Design, n_variances: int = 1) -> State:
        """The fit as a start on `design`. The paper's M-step needs no curves to go on from.

        It undoes the change of units for the variances. The bootstrap begins its refit here.
        """
        parameters = self.estimate.parameters.copy()
        parameters[:, :n_variances] /= design.scaling.y_spread**2
        return State(np.ascontiguousarray(self.posterior.T), None, parameters)


def by_size(run: Run) -> np.ndarray:
    """The run's clusters, largest first. The proportions settle a tie in the number of labels.

    The likelihood is the same however the clusters are numbered. A fixed order lets two fits that
    found the same clusters call them by the same numbers.
    """
    assert run.state and run.state.membership
    sizes = np.bincount(run.labels, minlength=run.n_clusters)
    return np.lexsort((-run.state.membership.proportions, -sizes))


def lag_correlation(subject_index: np.ndarray, residuals: np.ndarray, lag: int = 1) -> float:
    """The correlation about zero between a subject's residuals (N,) that lie `lag` rows apart.

    It is Σ e_s e_{s+lag} / √(Σ e_s² · Σ e_{s+lag}²), over all such pairs of all subjects.
    """
    same = subject_index[lag:] == subject_index[:-lag]
    early, late = residuals[:-lag][same], residuals[lag:][same]
    size = np.sqrt((early @ early) * (late @ late))
    return float(early @ late / size) if size > 0 else np.nan


def _tuning(found: dict[int, Found], chosen: Run) -> pd.DataFrame:
    """A row for each K and (ρ, r).

    ``best_for_k`` marks the run that AIC chose for its K, and ``chosen`` the one of those that BIC
    chose.
    """
    rows = [
        {"n_clusters": k, **_TUNING, **run.scores, "failure": run.failure}
        | {"best_for_k": run is fit.best and not run.failure, "chosen": run is chosen}
        for k, fit in found.items()
        for run in fit.table or [fit.best]
    ]
    return pd.DataFrame(rows)


def _starts(winner: Found) -> pd.DataFrame:
    """A row for each start at the chosen K. One that was credited to another has no BIC."""
    labels = next(run for run in winner.starts if run.start == winner.best.start).labels
    rows = []
    for run in winner.starts:
        ari = adjusted_rand(labels, run.labels) if run.state else np.nan
        bic = np.nan if run.short or run.failure else run.bic
        rows += [(run.start, bic, ari), *((name, np.nan, ari) for name in run.joined)]
    table = pd.DataFrame(rows, columns=["start", "bic", "ari"])
    reached, is_separate = table["ari"] >= SAME_OPTIMUM, ~table["start"].str.startswith(SHUFFLE)
    has_won = (table["start"] == winner.best.start) & ~table["start"].duplicated()
    return table.assign(
        reached=reached,
        counted=is_separate | (has_won & ~(is_separate & reached).any()),
        final_bic=np.where(has_won, winner.best.bic, np.nan),
    )
