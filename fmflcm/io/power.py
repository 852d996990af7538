"""Powers of the response: the families of Box and Cox, and of Yeo and Johnson."""

import numpy as np
from scipy.special import boxcox, boxcox1p, inv_boxcox, inv_boxcox1p

# The relative error that a response may have after a power and its inverse.
_DIGITS_LOST = 1e-6


def family_of(y: np.ndarray) -> str:
    """Box-Cox if every response is positive, and otherwise Yeo-Johnson, which takes any."""
    return "yeo-johnson" if (np.asarray(y) <= 0).any() else "box-cox"


def powered(y: np.ndarray, power: float, family: str) -> np.ndarray:
    """The transformed responses, in the shape of `y`, as `scipy.stats` defines them.

    With λ for `power`, Box-Cox is g(y, λ) = (y^λ − 1) / λ, which is log y at λ = 0. Yeo-Johnson
    is g(1 + y, λ) where y ≥ 0, and −g(1 − y, 2 − λ) where y < 0. The unshifted family is y^λ / λ,
    which differs from Box-Cox by a constant, and keeps its digits where y^λ is far below 1.
    """
    if family == "unshifted":
        return y**power / power if power else np.log(y)
    if family == "box-cox":
        return boxcox(y, power)
    return np.sign(y) * boxcox1p(np.abs(y), np.where(y < 0, 2 - power, power))


def unpowered(values: np.ndarray, power: float, family: str) -> np.ndarray:
    """The responses that `powered` takes to `values`."""
    if family == "unshifted":
        return (power * values) ** (1 / power) if power else np.exp(values)
    if family == "box-cox":
        return inv_boxcox(values, power)
    return np.sign(values) * inv_boxcox1p(np.abs(values), np.where(values < 0, 2 - power, power))


def keeps_digits(y: np.ndarray, power: float, family: str) -> bool:
    """Whether nine in ten of the responses can be had back from their powers."""
    with np.errstate(all="ignore"):
        values = powered(y, power, family)
        is_back = np.abs(unpowered(values, power, family) - y) <= _DIGITS_LOST * np.abs(y)
    # The squares of smaller values, which a variance needs, would vanish.
    return bool(is_back.mean() >= 0.9 and not 0 < np.abs(values).max() < 1e-100)


def log_slope(y: np.ndarray, power: float, family: str) -> np.ndarray:
    """The log of the derivative of `powered` at each response.

    It is (λ − 1) log y for Box-Cox, and (λ − 1) sign(y) log(1 + |y|) for Yeo-Johnson. Its sum is
    the log Jacobian, which turns a log density of the transformed responses into one of `y`.
    """
    if family != "yeo-johnson":
        return (power - 1) * np.log(y)
    return (power - 1) * np.sign(y) * np.log1p(np.abs(y))
