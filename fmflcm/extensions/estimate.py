"""The paper's estimate, with all that the additions fit beside it."""

from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
from scipy.special import log_softmax

from fmflcm._messages import InputError, listed
from fmflcm.design import Design, Scaling
from fmflcm.em import Constant, Membership, e_step
from fmflcm.errors import Errors
from fmflcm.extensions.adaptive import robust
from fmflcm.extensions.adaptive.adaptive_fields import AdaptiveEstimate
from fmflcm.extensions.averages.between import (
    EstimateWithMeans,
    SubjectMeans,
    mean_name,
    subject_means,
    with_means,
)
from fmflcm.extensions.error_models import ERROR_MODELS
from fmflcm.extensions.extended_design import ExtendedDesign
from fmflcm.extensions.membership.membership_fields import Prior
from fmflcm.extensions.membership.subject_covariates import SubjectCovariates
from fmflcm.extensions.switching.along_paths import AlongPaths
from fmflcm.extensions.switching.moves import OneMove, Paths
from fmflcm.fitted import Applied, Estimate
from fmflcm.panel import Panel


@dataclass(frozen=True, eq=False)
class ExtendedEstimate(AdaptiveEstimate, EstimateWithMeans):
    """Its `prior` is None if the proportions are the same for all subjects."""

    prior: Prior | None = None

    @classmethod
    def extending(cls, estimate: Estimate) -> "ExtendedEstimate":
        """The paper's `estimate`, with nothing added yet."""
        return cls(**{f.name: getattr(estimate, f.name) for f in fields(estimate)})

    def mean_columns(self, panel: Panel) -> tuple[str, ...]:
        """The columns that vary within the subjects of `panel`, and enter by a subject's mean."""
        return tuple(self._means_of(panel))

    def remembering(self, panel: Panel) -> "ExtendedEstimate":
        """The estimate, with the means that it needs of the subjects of the fitted `panel`."""
        means = self._means_of(panel)
        subjects = tuple(panel.subjects.tolist()) if means else ()
        values = np.reshape(list(means.values()), (len(means), len(subjects))).T
        return replace(self, subject_means=SubjectMeans(subjects, tuple(means), values))

    def restrict(self, panel: Panel) -> Panel:
        """The panel with the selected covariates and terms alone.

        A fitted subject keeps the mean(x) that it had in the fit. That of a new subject is the mean
        over all its rows in `panel`.
        """
        lacking = [name for name in self.covariates if name not in panel.covariates]
        names = [n for n in self.averaged if mean_name(n) in lacking and n in panel.covariates]
        panel = with_means(panel, names)
        if names and self.subject_means:
            given, means = np.hsplit(panel.x, [-len(names)])
            first_rows = np.searchsorted(panel.subject_index, np.arange(panel.n_subjects))
            means = self.subject_means.recall(panel.subjects, names, means[first_rows])
            panel = replace(panel, x=np.c_[given, means[panel.subject_index]])
        if absent := [name for name in self.covariates if name not in panel.covariates]:
            raise InputError(
                f"The fit selected {listed(absent)}, which this panel lacks. Pass a DataFrame that "
                "has every selected covariate."
            )
        x = panel.x[:, [panel.covariates.index(name) for name in self.covariates]]
        values = dict(zip(self.covariates, x.T, strict=True))
        centred = {name: values[name] - centre for name, centre in self.centres.items()}
        terms = [np.prod([centred[name] for name in term], axis=0) for term in self.terms.values()]
        return replace(panel, x=np.column_stack([x, *terms]), covariates=self.selected)

    def apply(
        self, panel: Panel, evidence: np.ndarray | None = None, shift: np.ndarray | None = None
    ) -> Applied:
        """The E-step on `panel`, any of whose responses may be missing. `evidence` (n, K) is what
        the subjects' neighbours said of their clusters. `shift` (N, K) is added to the means."""
        design = ExtendedDesign(self.restrict(panel), self.basis, Scaling.none(len(self.selected)))
        residuals = design.residuals(np.arange(design.n_columns), self.coef)
        if shift is not None:
            residuals[design.rows[0], :, design.rows[1]] -= shift
        errors, membership = self.models(design, panel)
        applied = Applied.of(errors, membership, residuals)
        chances = applied.chances
        if evidence is not None:
            chances = e_step(np.log(chances), evidence.T)[0]
        posterior = membership.by_cluster(chances).T
        by_row = posterior[panel.subject_index]
        if isinstance(membership, OneMove):
            by_row = membership.paths.by_slot(chances)[design.rows[0], :, design.rows[1]]
        return applied._replace(chances=chances, posterior=posterior, row_posterior=by_row)

    @property
    def variance_parts(self) -> dict[str, np.ndarray]:
        if self.errors == "robust":
            return robust.in_own_units(self.parameters, *self.knots[[0, -1]])
        if self.errors == "correlated":
            return dict(zip(("level", "decay", "noise", "range"), self.parameters.T, strict=True))
        return super().variance_parts

    @property
    def variances(self) -> np.ndarray:
        if self.errors == "robust":
            return robust.variances(self.parameters)
        return self.parameters[:, : ERROR_MODELS[self.errors].n_variances].sum(axis=1)

    def models(self, design: Design, panel: Panel) -> tuple[Errors, Membership]:
        """The fitted models of the errors and the membership, for the subjects of `panel`."""
        model, prior, k = ERROR_MODELS[self.errors], self.prior, len(self.values)
        model = partial(model, slopes=self._slope_columns) if self.slopes else model
        membership: Membership = Constant.of(self.proportions)
        if prior:
            odds = prior.coef[:, :1]
            if prior.sources:
                explaining = SubjectCovariates.of(panel, prior.sources, prior.levels)
                values = explaining.values
                if self.subject_means:
                    values = self.subject_means.recall(panel.subjects, explaining.names, values)
                odds = odds + prior.coef[:, 1:] @ values.T
            membership = Membership(self.proportions, log_softmax(odds, axis=0))
            if prior.transition is not None and prior.cuts is not None:
                paths = Paths(design, k, prior.cuts)
                errors = AlongPaths(model, paths, design, k, self.parameters)
                return errors, OneMove.of(paths, membership, prior.transition)
        return model(design, k, self.parameters), membership

    def _means_of(self, panel: Panel) -> dict[str, np.ndarray]:
        """Each subject's mean (n,) of each of the `mean_columns`."""
        names = [
            n for n in self.averaged if mean_name(n) in self.selected and n in panel.covariates
        ]
        columns = panel.x[:, [panel.covariates.index(name) for name in names]]
        means = dict(zip(names, subject_means(panel, columns).T, strict=True))
        for source in self.prior.sources if self.prior else ():
            explaining = SubjectCovariates.of(panel, [source], self.prior.levels)  # type: ignore[union-attr]
            if explaining.averaged:
                means |= zip(explaining.names, explaining.values.T, strict=True)
        return means
