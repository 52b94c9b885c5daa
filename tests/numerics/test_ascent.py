import itertools

import numpy as np
import pytest

from jaxmpc.numerics.ascent import maximize, smallest_failing_scale


def search(function, size, seed=0, **options):
    return maximize(function, size, np.random.default_rng(seed), 32, 40, **options)


def test_a_peak_inside_the_box_and_on_its_faces():
    centre, weights = np.array([0.3, -0.77, 2.0, -1.5]), np.array([1, 1e4, 1e-3, 1])
    peak = search(lambda x: (-((x - centre) ** 2) @ weights, -2 * (x - centre) * weights), 4)
    np.testing.assert_allclose(peak.point, [0.3, -0.77, 1, -1], atol=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_the_highest_of_many_corners_is_that_of_enumeration(seed):
    a = np.random.default_rng(seed).normal(size=(12, 12))
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=12)))
    peak = search(lambda x: (np.sum((x @ a) ** 2, axis=1), 2 * x @ a @ a.T), 12, seed)
    assert peak.value == pytest.approx(np.max(np.sum((corners @ a) ** 2, axis=1)), rel=1e-12)


def test_thresholds_without_a_slope_are_crossed():
    assert search(lambda x: (np.sum(x > 0.9, axis=1) * 1.0, np.full(x.shape, np.nan)), 40).value == 40


def test_infinity_ends_the_search():
    def function(x):
        return np.where(x.sum(axis=1) > 28, np.inf, x.sum(axis=1)), np.ones(x.shape)

    peak = search(function, 30)
    assert peak.value == np.inf and peak.point.sum() > 28


@pytest.mark.parametrize(("limit", "expected"), [(0.2, 0.2), (0.9, 0.7), (-1, 0)])
def test_the_margin_is_the_nearer_of_two_failures(limit, expected):
    """The one that is worse in the whole box, 2 x₁ − 0.5, is not the nearer at a limit of 0.2."""

    def function(x):
        second = 2 * x[:, 1] - 0.5 > x[:, 0]
        return np.where(second, 2 * x[:, 1] - 0.5, x[:, 0]), np.eye(2)[second * 1]

    def at(scale, guess=None):
        return search(lambda x: function(scale * x), 2, guess=guess, enough=limit if guess is not None else np.inf)

    scale, peak = smallest_failing_scale(at, lambda s, point: function(s[:, None] * point)[0], at(1), limit, 10)
    assert scale == pytest.approx(expected, rel=1e-2) and scale >= expected and peak.value > limit
