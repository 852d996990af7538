"""Small simulated data and brute-force matrices that several test files share."""

import numpy as np
from scipy.interpolate import CubicSpline

from fmflcm import FMFLCM, Panel
from fmflcm.extensions.searches import make_search

QUICK = {"rho": 0.95, "smoothness": 3e-3, "n_starts": 2}


def panel_of(frame, **options):
    return Panel.from_frame(frame, subject="subject", time="time", response="y", **options)


def quick(n_clusters=3, **options):
    return FMFLCM(n_clusters, **QUICK | options)


def search_of(model, panel, pairs=None):
    return make_search(model._typed_options(), panel, pairs)


def spline_design(panel, knots):
    """Regressors whose coefficients are the curves at the knots, the intercept's first."""
    cardinal = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(panel.time)
    x = np.c_[np.ones(len(panel.time)), panel.x]
    return (x[:, :, None] * cardinal[:, None]).reshape(len(x), -1)


def covariance(times, level, decay, noise, reach):
    lags = np.abs(times[:, None] - times)
    return level + decay * np.exp(-lags / reach) + noise * np.eye(len(times))


def lattice(side):
    """The pairs of squares of a chessboard that share an edge or a corner, numbered from 0."""
    places = np.indices((side, side)).reshape(2, -1)
    return np.argwhere(np.abs(places[:, :, None] - places[:, None]).max(axis=0) == 1)
