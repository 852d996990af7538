import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline

from fmflcm.basis import SplineBasis, choose_knots


@pytest.mark.parametrize("n_knots", [2, 3, 10])
@pytest.mark.parametrize("smoothness", [0, 1e-3, 0.5])
def test_the_norm_of_alpha_is_the_norm_of_the_curve(n_knots, smoothness):
    rng = np.random.default_rng(n_knots)
    basis = SplineBasis(2000 + np.cumsum(rng.uniform(0.5, 2, n_knots)))
    b, unit = rng.normal(size=n_knots), np.linspace(0, 1, 20001)
    curve = basis(basis.knots[0] + unit * np.ptp(basis.knots)) @ b
    bend = np.gradient(np.gradient(curve, unit, edge_order=2), unit, edge_order=2)
    norm = np.sqrt(simpson(curve**2 + smoothness * bend**2, x=unit))
    assert np.linalg.norm(basis.factor(smoothness) * b) == pytest.approx(norm, rel=1e-4)


def test_curves_go_on_as_straight_lines():
    values = SplineBasis(np.arange(5.0))([4, 5, 6, 7])
    np.testing.assert_allclose(np.diff(values, 2, axis=0), 0, atol=1e-9)


def test_knots_are_the_times_until_there_are_too_many():
    assert choose_knots(np.array([3.0, 1, 2, 1]), 12).tolist() == [1, 2, 3]
    assert choose_knots(np.arange(101.0), 5).tolist() == [0, 25, 50, 75, 100]
    assert choose_knots(np.array([0, 1e-9, 0.5, 1 - 1e-9, 1]), 12).tolist() == [0, 0.5, 1]


@pytest.mark.parametrize("n_knots", [2, 3, 12])
@pytest.mark.parametrize("derivative", [0, 1, 2])
def test_the_functions_are_scipys_natural_splines(n_knots, derivative):
    basis = SplineBasis(np.cumsum(np.random.default_rng(n_knots).uniform(0.1, 2, n_knots)))
    peer = CubicSpline(basis.unit(basis.knots), basis(basis.knots), bc_type="natural")
    times = np.linspace(*basis.knots[[0, -1]], 50)
    expected = peer(basis.unit(times), derivative)
    np.testing.assert_allclose(
        basis(times, derivative), expected, atol=1e-9 * (1 + np.abs(expected).max())
    )
