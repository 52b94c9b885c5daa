"""The probability of a rare event under standard normal draws, as a product of shares that are not rare.

A population passes through ever smaller sets. At each, the points outside are dropped, and those inside seed Markov
chains that fill it up again. Every seed gets as many descendants as any other, so an estimate is a sum over the first
points, which are independent. The spread between their families gives the variance, with all correlation within and
between levels in it (Chan & Lai 2013).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Points = Float[np.ndarray, "points n"]
Function = Callable[[Points], Float[np.ndarray, "points"]]  # the event is a value above zero

SHARE = 0.1  # of a population that should survive a level
_LONGEST_CHAIN, _ACCEPTANCE = 20, 0.4
_LARGEST_SCALE, _TRIAL, _TRIALS, _THINNING = 8.0, 128, 8, 2
_WALKERS, _WALK = 40, 12
_SCALED_LEVELS = 11  # that a budget allows for


class Population(NamedTuple):
    """Points of one set, each of which stands for the probability `mass`."""

    points: Points
    values: Float[np.ndarray, "points"]
    family: Int[np.ndarray, "points"]
    mass: float
    step: float = 0.6  # of the chains

    @classmethod
    def draw(cls, function: Function, count: int, size: int, rng: np.random.Generator) -> "Population":
        points = rng.standard_normal((count, size))
        return cls(points, function(points), np.arange(count), 1 / count)

    def where(self, inside: np.ndarray) -> "Population":
        return self._replace(points=self.points[inside], values=self.values[inside], family=self.family[inside])


class Estimate(NamedTuple):
    """With its 95 % interval. `families` is the number of independent failures that it is worth."""

    probability: float
    low: float
    high: float
    families: float
    failing: Points


def subset_simulation(function: Function, first: Population, budget: int, rng: np.random.Generator) -> Estimate:
    """Au & Beck 2001: the sets are those where the function is above a threshold, which rises to zero."""
    population, count = first, len(first.points)
    while (threshold := _next_threshold(population.values)) is not None:
        seeds = population.where(population.values > threshold)
        copies, length = _chains(len(seeds.points), count)
        budget -= len(seeds.points) * copies * (length - 1)
        if budget < 0:
            break
        population = _refill(function, seeds, threshold, count, 1, rng)
    return _estimate(population, population.values > 0)


def _next_threshold(values: np.ndarray) -> float | None:
    """One that about `SHARE` of the values pass, ties allowing. None if the event is next, or all is one plateau."""
    levels, counts = np.unique(values, return_counts=True)
    above = 1 - np.cumsum(counts) / len(values)
    usable = (levels <= 0) & (above > 0) & (above < 0.9)
    if not usable.any():
        return None
    threshold = levels[usable][np.argmin(np.abs(np.log(above[usable] / SHARE)))]
    return threshold if np.sum(values > threshold) > 2 * np.sum(values > 0) else None


def scaled_simulation(function: Function, size: int, budget: int, rng: np.random.Generator) -> Estimate | None:
    """The sets are those where the event happens once the draws are multiplied by a scale, which falls to one.

    It asks only whether a point fails, so plateaus and cliffs do not mislead it (Cheng, Papaioannou & Straub 2023
    anneal the same scale). But each level loses what is safe again at the larger scale. A trial measures that share
    and corrects for it; if three quarters are lost in all, the upper end is 1. None if it loses the event altogether.
    """
    spent = 0

    def scaled(scale: float) -> Function:
        def at_scale(points: Points) -> np.ndarray:
            nonlocal spent
            spent += len(points)
            return function(scale * points)

        return at_scale

    count = budget // (_SCALED_LEVELS * (_THINNING + 1))
    scale = _next_scale(scaled, rng.standard_normal((_TRIAL, size)), _LARGEST_SCALE)
    population, nested, doubt = Population.draw(scaled(scale), 2 * count, size, rng), 1.0, 0.0
    while scale > 1 and nested > SHARE and len((seeds := population.where(population.values > 0)).points):
        cost = (_THINNING + 1) * len(seeds.points) * np.prod(_chains(len(seeds.points), count))
        if spent + cost + _TRIALS * _TRIAL + _WALKERS * (_WALK + 1) > budget:
            break
        population = _refill(scaled(scale), seeds, 0, count, _THINNING, rng)
        before, scale = scale, _next_scale(scaled, rng.permutation(population.points)[:_TRIAL], scale)
        population = population._replace(values=scaled(scale)(population.points))
        # The points that came from the last set are all inside it, so the trial takes some that have moved on.
        if len((seeds := population.where(population.values > 0)).points):
            few = seeds.where(rng.choice(len(seeds.points), _WALKERS))
            moved = _refill(scaled(scale), few, 0, 2 * _WALKERS, _WALK, rng).points[_WALKERS:]
            kept = max(np.mean(scaled(before)(moved) > 0), 1 / _WALKERS)
            nested, doubt = nested * kept, doubt + (1 - kept) / (kept * _WALKERS)  # the variance of its logarithm
    population = population.where(population.values > 0)
    if nested <= SHARE or not len(population.points):
        return None
    estimate = _estimate(population, population.values > 0)
    if scale > 1:  # out of runs: the event is rarer than this set
        estimate = Estimate(0.0, 0.0, estimate.high, 0.0, population.points[:0])
    # The short chains of the trials understate the loss, so the upper end allows for it twice, and for its error.
    high = min(estimate.high / nested**2 * np.exp(2 * doubt**0.5), 1.0) if nested > 0.25 else 1.0
    return estimate._replace(probability=float(estimate.probability / nested), high=float(high))


def _next_scale(scaled: Callable[[float], Function], points: Points, scale: float) -> float:
    """One below `scale` at which about `SHARE` of the points still fail, by bisection."""
    low, high, trial = 1.0, scale, 1.0
    for _ in range(_TRIALS):
        share = np.mean(scaled(trial)(points) > 0)
        if share > SHARE / 2 and (trial == 1 or share < 2 * SHARE):
            break
        low, high = (low, trial) if share > SHARE else (trial, high)
        trial = (low * high) ** 0.5
    return trial


def _chains(seeds: int, count: int) -> tuple[int, int]:
    """How many chains each seed starts, and their length, for about `count` points in all."""
    copies = -(-count // (seeds * _LONGEST_CHAIN))
    return copies, max(round(count / (seeds * copies)), 2)


def _refill(
    function: Function, seeds: Population, threshold: float, count: int, thinning: int, rng: np.random.Generator
) -> Population:
    """Adaptive conditional sampling (Papaioannou, Betz, Zwirglmaier & Straub 2015).

    z' = √(1 − σ²) z + σ ξ keeps the normal distribution, so a move is accepted whenever it stays inside the set.
    """
    copies, length = _chains(len(seeds.points), count)
    points, values = np.repeat(seeds.points, copies, axis=0), np.repeat(seeds.values, copies)
    width = np.clip(seeds.points.std(axis=0), 0.1, 1) if len(seeds.points) >= 100 else 1.0
    step, kept = seeds.step, [(points, values)]
    for move in range(1, thinning * (length - 1) + 1):
        sigma = np.minimum(step * width, 1)
        proposed = np.sqrt(1 - sigma**2) * points + sigma * rng.standard_normal(points.shape)
        found = function(proposed)
        accepted = found > threshold
        points, values = np.where(accepted[:, None], proposed, points), np.where(accepted, found, values)
        step = min(step * np.exp((accepted.mean() - _ACCEPTANCE) / move**0.5), 10)
        if move % thinning == 0:
            kept.append((points, values))
    points, values = map(np.concatenate, zip(*kept, strict=True))
    family = np.tile(np.repeat(seeds.family, copies), length)
    return Population(points, values, family, seeds.mass / (copies * length), step)


def _estimate(population: Population, failing: Bool[np.ndarray, "points"]) -> Estimate:
    """The interval is Fay & Feuer's (1997) for a weighted sum of rare counts, which allows for its skew."""
    from scipy.special import gammaincinv

    def quantile(weights: np.ndarray, level: float) -> float:
        total, square = weights.sum(), np.sum(weights**2)
        return float(population.mass * square / total * gammaincinv(total**2 / square, level))

    weights = np.bincount(population.family[failing] if failing.any() else population.family).astype(float)
    families = float(weights.sum() ** 2 / np.sum(weights**2))
    high = min(quantile(np.append(weights, weights.max()), 0.975), 1.0)
    if not failing.any():  # the event lies within the last set, and none of that many independent points met it
        return Estimate(0.0, 0.0, high * min(-np.log(0.025) / families, 1), 0.0, population.points[:0])
    probability = float(population.mass * weights.sum())
    return Estimate(probability, quantile(weights, 0.025), high, families, population.points[failing])
