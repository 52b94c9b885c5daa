"""Descend a criterion: by L-BFGS on a growing share of the plants, or by any optax optimizer on minibatches.

Each search yields (θ, its score, the number of runs simulated for it) at the start and after every step.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmpc.compiler.programs import compiled
from jaxmpc.tuning.cost import Criterion, Score

Step = tuple[np.ndarray, Score, int]

FIRST_BATCH = 16
_GROWTH = 4
_LONGEST_STEP = 1.5  # in any coordinate, and so a factor of 4.5
_MEMORY = 30


def grow_batches(criterion: Criterion, theta: np.ndarray, order: np.ndarray) -> Iterator[Step]:
    """Most steps are taken on few plants, where they are cheap; the curvature learnt there carries over to more."""
    import optax

    lower, upper = np.asarray(criterion.space.lower), np.asarray(criterion.space.upper)
    fresh = jax.device_get(optax.scale_by_lbfgs(_MEMORY).init(jnp.zeros_like(criterion.space.lower)))
    state, count, previous = fresh, _first_count(criterion, len(order)), None
    while True:
        plants = np.sort(order[:count])
        score = criterion.score(theta, plants)
        yield theta, score, count
        if previous is not None:  # keep the change of plants out of the next estimate of curvature
            state = state._replace(updates=(state.updates + score.gradient - previous).astype(lower.dtype))
        healthy = score.costs[~score.failed]
        typical = np.median(np.abs(healthy)) if len(healthy) else 0.0
        negligible, quiet = (2e-5 if count == len(order) else 2e-4) * (typical or criterion.size), 0
        while quiet < 2:
            pinned = ((theta <= lower) & (score.gradient > 0)) | ((theta >= upper) & (score.gradient < 0))
            gradient = np.where(pinned, 0, score.gradient)
            if not gradient.any():
                break
            direction, after = _precondition(state, gradient.astype(lower.dtype), theta.astype(lower.dtype))
            direction = np.where(pinned, 0, -direction)
            if state.count == 0:
                direction = -gradient / np.max(np.abs(gradient))
            trial, trial_score, evaluations = _line_search(criterion, plants, theta, score, direction)
            if trial_score is score:
                yield theta, score, evaluations * count
                if state.count == 0:
                    break
                state, quiet = fresh, quiet + 1  # a kink, or curvature of the wrong sign
                continue
            curved = (trial_score.gradient - score.gradient) @ (trial - theta) > 0
            quiet = quiet + 1 if score.cost - trial_score.cost < negligible else 0
            theta, score, state = trial, trial_score, after if curved else fresh
            yield theta, score, evaluations * count
        if count == len(order):
            return
        count, previous = len(order) if 1.5 * _GROWTH * count > len(order) else _GROWTH * count, score.gradient


def follow_optimizer(
    criterion: Criterion, theta: np.ndarray, optimizer: Any, batch_size: int, random: np.random.Generator
) -> Iterator[Step]:
    """The optimizer sees costs in units of a typical run's, so that one learning rate suits any objective."""
    import optax

    space, optimizer = criterion.space, optax.with_extra_args_support(optimizer)
    params = jnp.asarray(theta, space.lower.dtype)
    state, waiting = optimizer.init(params), np.zeros(0, int)
    plants, evaluations = waiting, 0

    def evaluate(params: Any) -> tuple[Any, ...]:
        nonlocal evaluations
        evaluations += 1
        with jax.disable_jit(False):
            score = criterion.score(np.clip(np.asarray(params), space.lower, space.upper), plants)
        return score, *(jnp.asarray(v / criterion.size, params.dtype) for v in (score.cost, score.gradient))

    @jax.custom_jvp
    def value_fn(params: Any) -> Any:
        return evaluate(params)[1]

    @value_fn.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        _, value, gradient = evaluate(primals[0])
        return value, gradient @ tangents[0]

    @functools.partial(jax.jit, static_argnums=4)
    def update(gradient: Any, state: Any, params: Any, value: Any, value_fn: Any) -> tuple[Any, Any]:
        return optimizer.update(gradient, state, params, value=value, grad=gradient, value_fn=value_fn)

    updates, searches_lines = None, False
    while True:
        if len(waiting) < batch_size:
            waiting = random.permutation(len(criterion))
        plants, waiting = np.sort(waiting[:batch_size]), waiting[batch_size:]
        score, value, gradient = evaluate(params)
        yield np.asarray(params), score, evaluations * len(plants)
        evaluations = 0
        if not searches_lines:
            try:
                updates, state = update(gradient, state, params, value, _no_line_search)
            except _LineSearch:
                searches_lines = True
        if searches_lines:
            with jax.disable_jit():  # `value_fn` needs concrete values
                updates, state = update(gradient, state, params, value, value_fn)
        params = jnp.clip(params + jnp.nan_to_num(jnp.asarray(updates)), space.lower, space.upper)


class _LineSearch(Exception):
    """The optimizer evaluates the cost itself, so its update cannot be compiled."""


def _no_line_search(params: Any) -> Any:
    raise _LineSearch


def minibatch_optimizer(steps: int) -> Any:
    """θ is a logarithm and Adam's steps ignore the gradient's size, so this rate suits every problem.

    Its memory is short because the cost is flat where a weight is negligible, and momentum would carry θ out there.
    """
    import optax

    return optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.5, b2=0.7)


def find_footing(criterion: Criterion, plants: np.ndarray) -> np.ndarray:
    """θ = 0, unless most plants fail there: a failure has no gradient, so each tunable is then tried far off."""
    lower, upper = np.asarray(criterion.space.lower), np.asarray(criterion.space.upper)
    start = np.zeros(len(lower))
    failed = criterion.score(start, plants).failed.mean()
    if failed <= 0.5:
        return start
    owners = np.repeat(np.arange(len(criterion.space.blocks)), [len(b.labels) for b in criterion.space.blocks])
    moves = [
        np.log(factor) * (owners == k) * criterion.space.is_logarithmic()
        for factor in (10, 0.1, 100, 0.01)
        for k in np.unique(owners)
    ]
    candidates = [start, *(np.clip(move, lower, upper) for move in moves)]
    return candidates[np.argmin([failed, *(criterion.score(c, plants).failed.mean() for c in candidates[1:])])]


def _first_count(criterion: Criterion, total: int) -> int:
    wanted = FIRST_BATCH if criterion.aggregate == "mean" else _GROWTH * FIRST_BATCH  # a tail needs more plants
    return total if total < 1.5 * wanted else wanted


@compiled
def _precondition(state: Any, gradient: Any, theta: Any) -> tuple[Any, Any]:
    import optax

    return optax.scale_by_lbfgs(_MEMORY).update(gradient, state, theta)


def _line_search(
    criterion: Criterion, plants: np.ndarray, theta: np.ndarray, score: Score, direction: np.ndarray
) -> tuple[np.ndarray, Score, int]:
    """A step that meets Wolfe's conditions or is as long as allowed, or the start if there is none.

    optax's line searches trace the objective, which would put it on XLA, and know of neither bounds nor a longest step.
    """
    best: tuple[np.ndarray, Score] = (theta, score)
    evaluations = 0
    if not score.gradient @ direction < 0:
        return best[0], best[1], evaluations
    longest = _LONGEST_STEP / np.max(np.abs(direction))
    short, long, length = 0.0, np.inf, min(1.0, longest)
    while evaluations < 6:
        trial = np.clip(
            theta + length * direction, np.asarray(criterion.space.lower), np.asarray(criterion.space.upper)
        )
        found, evaluations = criterion.score(trial, plants), evaluations + 1
        slope = score.gradient @ (trial - theta)
        if found.cost < min(best[1].cost, score.cost + 1e-4 * slope):
            best, short = (trial, found), length
            if found.gradient @ (trial - theta) >= 0.9 * slope or length >= longest or long < np.inf:
                break
            length = min(4 * length, longest)
        elif short:
            break
        else:
            parabola = -slope / (2 * (found.cost - score.cost - slope)) if found.cost - score.cost > slope else 0.5
            long, length = length, length * np.clip(parabola, 0.1, 0.5)
    return best[0], best[1], evaluations
