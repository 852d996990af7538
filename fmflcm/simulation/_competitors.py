"""The three methods against which the paper measures its own."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.linear_model import ElasticNetCV
from sklearn.model_selection import GroupKFold

from fmflcm._messages import InputError, listed
from fmflcm._resources import on_one_thread
from fmflcm.design import Scaling
from fmflcm.estimator import FMFLCM
from fmflcm.panel import Panel
from fmflcm.result import Result
from fmflcm.search import PaperSearch
from fmflcm.simulation._roughness import RoughnessStep

COMPETITORS = ("RP", "VS-RP", "LI-MIX")


class _RoughnessMixture(FMFLCM):
    def _search(self, panel: Panel) -> PaperSearch:
        search = super()._search(panel)
        return replace(search, step=RoughnessStep(**vars(search.step)))


class _LinearMixture(FMFLCM):
    def _search(self, panel: Panel) -> PaperSearch:
        search = super()._search(panel)
        # The first basis function is the constant.
        return replace(search, step=replace(search.step, size=1))


def only(panel: Panel, names: list[str]) -> Panel:
    columns = [panel.covariates.index(name) for name in names]
    return replace(panel, x=panel.x[:, columns], covariates=tuple(names))


def linear_mixture(n_clusters: int, tol: float = 1e-5) -> FMFLCM:
    """A mixture of linear regressions in which a subject's rows share one cluster."""
    return _LinearMixture(n_clusters, lam=0, max_knots=2, min_share=0, tol=tol)


def _elastic_net(panel: Panel) -> list[str]:
    """The covariates of one elastic net, with its penalty cross-validated over subjects."""
    assert panel.y is not None
    scaling = Scaling.of(panel.x, panel.y, centre=True)
    x = (panel.x - scaling.x_centre) / scaling.x_spread
    folds = list(GroupKFold(5).split(x, groups=panel.subject_index))
    lams = np.abs(x.T @ panel.y).max() / len(x) * 2 * np.logspace(0, -2, 25)
    net = ElasticNetCV(l1_ratio=0.5, alphas=lams, cv=folds, precompute=True, max_iter=10_000)
    return [name for name, b in zip(panel.covariates, net.fit(x, panel.y).coef_, strict=True) if b]


def fit_competitor(
    method: str, panel: Panel, n_clusters: int = 3, *, init: Any = None, seed: int = 0
) -> Result:
    """Fit one of the paper's competitors.

    Parameters
    ----------
    method : {"RP", "VS-RP", "LI-MIX"}
        RP penalises roughness and selects nothing. VS-RP first selects with one cluster. LI-MIX
        selects by the elastic net, and then fits coefficients that are constant in time.
    panel : Panel
    n_clusters : int
    init, seed
        As in `fmflcm.FMFLCM.fit`. RP and VS-RP need starting labels.

    Returns
    -------
    fmflcm.Result
        Its ρ and r mean nothing here, and it has no bootstrap.
    """
    if method not in COMPETITORS:
        raise InputError(f"There is no competitor {method!r}. Choose from {listed(COMPETITORS)}.")
    if method == "LI-MIX":
        model, chosen = linear_mixture(n_clusters), only(panel, on_one_thread(_elastic_net, panel))
    elif init is None:
        raise InputError(f"{method} needs starting labels. Pass them as init=.")
    else:
        model, chosen = _RoughnessMixture(n_clusters, rho=0, smoothness=0, min_share=0), panel
        if method == "VS-RP":
            chosen = only(panel, FMFLCM(1).fit(panel, n_jobs=1, progress=False).selected)
    fitted = model.fit(chosen, init=init, seed=seed, n_jobs=1, progress=False)._fitted
    options = fitted.options | {"penalty": method}
    return Result(replace(fitted, covariates=panel.covariates, options=options))
