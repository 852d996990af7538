"""Noise of the size of rounding error must not move a fit, on this processor or on another."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fmflcm import AdaptiveFMFLCM
from fmflcm.simulation import simulate, simulate_membership, simulate_spatial
from tests.helpers import lattice, quick

pytestmark = pytest.mark.filterwarnings("ignore::fmflcm.FMFLCMWarning")
NEIGHBOURS = pd.DataFrame(lattice(8), columns=["subject", "neighbour"])
CASES = {
    "paper": lambda: (quick(), simulate(60, 6, ragged="times")),
    "correlated": lambda: (quick(errors="correlated"), simulate(60, 6, ragged="gaps")),
    "adaptive": lambda: (AdaptiveFMFLCM((1, 2)), simulate(60, 6, ragged="times", n_times=20)),
    "switching": lambda: (
        AdaptiveFMFLCM((1, 2), switching=True, rivals=False),
        simulate_membership(n=150, p=6, moving=0.4, n_times=12),
    ),
    "spatial": lambda: (
        AdaptiveFMFLCM((1, 2), spatial=("errors", "membership"), neighbours=NEIGHBOURS),
        simulate_spatial("patches and shared errors", NEIGHBOURS, 6),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_noise_in_the_last_digits_leaves_every_bic_as_it_was(case):
    model, data = CASES[case]()
    noise = 1e-14 * np.random.default_rng(0).standard_normal(len(data.panel.y))
    plain, noisy = (
        model.fit(data.panel),
        model.fit(replace(data.panel, y=data.panel.y * (1 + noise))),
    )
    np.testing.assert_allclose(noisy.tuning["bic"], plain.tuning["bic"], rtol=0, atol=1e-6)
