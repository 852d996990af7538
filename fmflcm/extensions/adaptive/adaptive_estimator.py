"""The adaptive estimator."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass

from fmflcm._messages import as_list
from fmflcm.estimator import Estimator


@dataclass(frozen=True)
class AdaptiveFMFLCM(Estimator):
    """The same mixture, fitted so that the data decide what each effect is like.

    An effect may be absent, constant or time-varying, and shared or different between clusters.
    Each curve has its own smoothness. Errors may be correlated and heavy-tailed, hold single
    outliers, have a random trend, and spread out with time. Nothing needs tuning.

    Parameters
    ----------
    n_clusters : int or iterable of int
        The number of clusters K, or the candidates from which the evidence chooses. Once a
        candidate has clearly lost, larger ones are not tried.
    keep : iterable of str
        Covariates that are always in the model.
    constant : iterable of str, or True
        Covariates whose effect may not change in time. True means all.
    shared : iterable of str, or True
        Covariates whose effect may not differ between clusters. True means all, which is the null
        model: its clusters differ only in their intercept curves and the size of their errors.
    rivals : bool
        Before a difference is credited to clusters, try own slopes, squares and products of
        covariates, and other powers of the response. `Result.structure` gives the verdict.
    n_starts : int
        The number of random starts for each K, beside those made by splitting clusters.
    intercept, between, membership, switching, spatial, neighbours
        As in `FMFLCM`.
    min_share, max_knots, max_iter, tol
        As in `FMFLCM`.

    Examples
    --------
    >>> from fmflcm.simulation import simulate_realistic
    >>> result = AdaptiveFMFLCM((1, 2)).fit(simulate_realistic("one differs").panel)
    >>> result.n_clusters, result.effects.query("differs")["covariate"].tolist()
    (2, ['X1'])
    """

    _method = "adaptive"

    _: KW_ONLY
    constant: Iterable[str] | bool = ()
    shared: Iterable[str] | bool = False
    rivals: bool = True
    n_starts: int = 2

    def __post_init__(self) -> None:
        for name in ("constant", "shared"):
            if not isinstance(value := getattr(self, name), bool):
                self._set(name, tuple(as_list(value)))
        super().__post_init__()
