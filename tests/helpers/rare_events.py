"""Events under standard normal draws whose probability has a closed form. Each is (function, size, probability)."""

import numpy as np
from scipy import stats
from scipy.special import log_ndtr

normal = stats.norm


def plane(p):
    direction = np.linspace(1, 2, 20) / np.linalg.norm(np.linspace(1, 2, 20))
    beta = normal.isf(p)
    return lambda z: z @ direction - beta, 20, p


def sphere(p):
    radius = stats.chi2.isf(p, 20)
    return lambda z: np.sum(z**2, axis=1) - radius, 20, p


def many_regions(p):
    """Any of 20 draws, either way."""
    beta = normal.isf(-np.expm1(np.log1p(-p) / 20) / 2)
    return lambda z: np.max(np.abs(z), axis=1) - beta, 20, p


def corner(p):
    """A product of 20 uniform numbers, whose logarithm has a gamma distribution."""
    limit = stats.gamma.ppf(p, 20)
    return lambda z: limit + log_ndtr(z).sum(axis=1), 20, p


def stairs(p):
    function = plane(p)[0]
    return lambda z: np.ceil(function(z)), 20, p


def truth_value(p):
    function = plane(p)[0]
    return lambda z: 1.0 * (function(z) > 0), 20, p


def cliff(p):
    """Four fifths of the failures are runs that fail outright, of which the objective gives no warning."""
    smooth, sudden = normal.isf(0.2 * p), normal.isf(0.8 * p)
    return lambda z: np.where(z[:, 1] > sudden, np.inf, z[:, 0] - smooth), 20, p - 0.16 * p**2


def steep_region(p):
    """The likelier of two regions is the one that the function rises to later."""
    gentle, steep = normal.isf(0.4 * p), normal.isf(0.6 * p)
    return lambda z: np.maximum(z[:, 0] - gentle, 10 * (z[:, 1] - steep)), 20, p - 0.24 * p**2


def band(p):
    """Safe again further out."""
    near, far = normal.isf(2 * p), normal.isf(p)
    return lambda z: np.minimum(z[:, 0] - near, far - z[:, 0]), 20, p


def hidden_band(p):
    function = band(p)[0]
    return lambda z: 1.0 * (function(z) > 0), 20, p


def hidden_slab(p):
    """As wide as its distance, beside a smooth region that draws subsets away."""
    near, smooth = normal.isf(0.8 * p), normal.isf(0.2 * p)
    share = 0.8 * p - normal.sf(2 * near)
    return lambda z: np.where(np.abs(z[:, 1] - 1.5 * near) < near / 2, np.inf, z[:, 0] - smooth), 20, 0.2 * p + share


def impossible(p):
    return lambda z: np.tanh(z).sum(axis=1) - 20, 20, 0.0


EVENTS = (
    plane,
    sphere,
    many_regions,
    corner,
    stairs,
    truth_value,
    cliff,
    steep_region,
    band,
    hidden_band,
    hidden_slab,
    impossible,
)
