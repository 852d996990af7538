"""The error models by name."""

from typing import Any

from fmflcm.errors import Independent
from fmflcm.extensions.adaptive.robust import Robust
from fmflcm.extensions.correlated.gaussian import Correlated

ERROR_MODELS: dict[str, Any] = {
    "independent": Independent,
    "correlated": Correlated,
    "robust": Robust,
}
