"""The likelihood of a log from a filter's innovations, with its gradient and Fisher's information.

With innovations e ~ N(0, S), W = S^-½ and a dot for the derivative by one unknown, each sample adds

    to the cost          ½ eᵀS⁻¹e + ½ log det 2πS
    to the gradient      (We)ᵀ(Wė) + ½ tr M − ½ (We)ᵀ M (We),   M = W Ṡ Wᵀ
    to the information   (Wėᵢ)ᵀ(Wėⱼ) + ½ tr MᵢMⱼ

The derivatives run forward beside the filter, one unknown in each lane of a batch, so a log of any length takes one
small kernel and no tape.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmpc.compiler.batch import Batch
from jaxmpc.estimators.base import AbstractEstimator, Correction
from jaxmpc.estimators.gaussian import innovation_of, only_present
from jaxmpc.identification.filtering import Samples, filter_sample, piece_length, piece_of, whiten
from jaxmpc.logs.align import Log
from jaxmpc.models.base import AbstractModel, Estimate
from jaxmpc.models.parameters import Element, read_elements, shift_elements
from jaxmpc.models.settings import setting
from jaxmpc.numerics.linalg import diagonal
from jaxmpc.support.pytrees import select, with_fields
from jaxmpc.support.status import Status, flag_if


class OpenLoop(AbstractEstimator):
    """The filter that trusts its model entirely. Its innovations are the errors of a simulation."""

    model: AbstractModel
    measurement_cov: Float[Array, "measured measured"] = setting("covariance", "measured_outputs")

    def __init__(self, model: AbstractModel) -> None:
        self.model = model
        self._assign(measurement_cov=1.0)

    def prepare(self) -> Self:
        return with_fields(self, model=self.model.prepare())

    def init(self) -> Float[Array, "x"]:
        return self.model.x0

    def correct(self, state: Array, y: Array, d: Array) -> tuple[Array, Correction]:
        innovation, present = innovation_of(y, self.model.measure(state, d), self.model.measured_difference)
        return state, Correction(Estimate(state), innovation, only_present(self.measurement_cov, present))

    def predict(self, state: Array, u: Array, d: Array) -> tuple[Array, Int[Array, ""]]:
        x, accurate = self.model.advance(state, u, d)
        return x, flag_if(~accurate, Status.STEP_TOO_LONG)


class Candidate(eqx.Module):
    """An estimator as a function of one log's unknowns: parameters, then initial states, then variances."""

    estimator: AbstractEstimator
    elements: tuple[Element, ...] = eqx.field(static=True)
    states: tuple[int, ...] = eqx.field(static=True)
    variances: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)  # places on each setting's diagonal

    def guess(self) -> Float[np.ndarray, "unknowns"]:
        model = self.estimator.model
        variances = [np.diag(getattr(self.estimator, name))[list(places)] for name, places in self.variances]
        parts = [read_elements(model.params, self.elements), np.asarray(model.x0)[list(self.states)], *variances]
        return np.concatenate(parts).astype(float)

    def estimator_at(self, values: Float[Array, "unknowns"]) -> AbstractEstimator:
        """A covariance keeps its correlations."""
        model, end = self.estimator.model, len(self.elements) + len(self.states)
        shift = values[: len(self.elements)] - read_elements(model.params, self.elements)
        changes: dict[str, Any] = {"model": model.with_params(shift_elements(model.params, self.elements, shift))}
        for name, places in self.variances:
            cov, own, end = getattr(self.estimator, name), values[end : end + len(places)], end + len(places)
            factor = (
                jnp.ones(len(cov), cov.dtype).at[np.array(places)].set(jnp.sqrt(own / diagonal(cov)[np.array(places)]))
            )
            changes[name] = factor[:, None] * cov * factor
        return with_fields(self.estimator, **changes)

    def first_prior(self, estimator: AbstractEstimator, values: Float[Array, "unknowns"]) -> Any:
        prior = estimator.init()
        if not self.states:
            return prior
        (x, *rest), structure = jax.tree.flatten(prior)  # every filter's state begins with its estimate
        own, places = values[len(self.elements) :][: len(self.states)], np.array(self.states)
        model = estimator.model
        if model.free_states == model.states:
            return structure.unflatten([x.at[places].add(own - model.x0[places]), *rest])
        shift = model.completed(model.x0.at[places].set(own)) - model.x0
        return structure.unflatten([x.at[: len(shift)].add(shift), *rest])


class Score(NamedTuple):
    """What one log says of its unknowns. The residuals We and their derivatives are zero where nothing was measured."""

    cost: float
    gradient: Float[np.ndarray, "unknowns"]
    information: Float[np.ndarray, "unknowns unknowns"]
    innovation: Float[np.ndarray, "steps measured"]
    residual: Float[np.ndarray, "steps measured"]
    sensitivity: Float[np.ndarray, "unknowns steps measured"]
    status: Status


def score(candidate: Candidate, values: Float[np.ndarray, "unknowns"], log: Log) -> Score:
    dtype, n = candidate.estimator.model.x0.dtype, len(values)
    samples = Samples(*(table.astype(dtype) for table in (log.y, log.u, log.d)))  # pyright: ignore[reportArgumentType]
    values, directions = values.astype(dtype), np.eye(n, dtype=dtype)
    carry = jax.tree.map(lambda leaf: np.zeros((n, *leaf.shape), leaf.dtype), _carry_shapes(candidate))
    length, parts = piece_length((len(log.measured) + 2) ** 2), []
    cost, gradient, information = 0.0, np.zeros(n), np.zeros((n, n))
    for start in range(0, len(log), length):
        arguments = (candidate, values, np.array(start == 0), piece_of(samples, start, length), directions, carry)
        carry, rows = Batch(_score_piece, arguments, (False, False, False, False, True, True)).run()
        density, slope, innovation, white, moved, spread, status = (row[:, : len(log) - start] for row in rows)
        moved, spread = moved.astype(float), spread.reshape(n, -1).astype(float)
        with np.errstate(all="ignore"):  # a trial that blows up gets a cost that is not finite
            cost -= float(density[0].sum(dtype=float))
            gradient += slope.sum(axis=1, dtype=float)
            information += moved.reshape(n, -1) @ moved.reshape(n, -1).T + spread @ spread.T / 2
        parts.append((innovation[0].copy(), white[0].copy(), moved.swapaxes(0, 1), status[0].copy()))
    innovation, white, moved, status = (np.concatenate(column) for column in zip(*parts, strict=True))
    flags = Status(int(np.bitwise_or.reduce(status)))
    return Score(cost, gradient, information, innovation, white, moved.swapaxes(0, 1), flags)


def _carry_shapes(candidate: Candidate) -> Any:
    shapes = Batch(_first_prior, (candidate, np.zeros(1)), (False, True)).shapes
    return shapes, [leaf for leaf in jax.tree.leaves(shapes) if leaf.dtype.kind == "f"]


def _first_prior(candidate: Candidate, _: Array) -> Any:
    return candidate.estimator.prepare().init()


def _score_piece(
    candidate: Candidate, values: Array, first: Array, samples: Samples, direction: Array, carry: Any
) -> tuple[Any, tuple[Array, ...]]:
    prior, prior_dot = carry
    real, whole = eqx.partition(prior, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(real)

    def innovations(values: Array, leaves: list[Array]) -> tuple[Any, Any]:
        estimator = candidate.estimator_at(values).prepare()

        def sample(prior: Any, now: Samples) -> tuple[Any, Any]:
            prior, correction, status = filter_sample(estimator, prior, now)
            return prior, (correction.innovation, correction.innovation_cov, status)

        start = select(first, candidate.first_prior(estimator, values), eqx.combine(structure.unflatten(leaves), whole))
        end, (e, s, status) = jax.lax.scan(sample, start, samples)
        return (jax.tree.leaves(eqx.filter(end, eqx.is_inexact_array)), e, s), (end, status)

    def terms(_: None, row: tuple[Array, ...]) -> tuple[None, tuple[Array, ...]]:
        e, s, e_dot, s_dot, present = row
        w, white, density = whiten(e, s, present)
        moved, spread = w @ e_dot, w @ jnp.where(present[:, None] & present, s_dot, 0) @ w.T
        slope = white @ moved + (jnp.sum(diagonal(spread)) - white @ spread @ white) / 2
        return None, (density, slope, e, white, moved, spread)

    found = jax.jvp(innovations, (values, leaves), (direction, prior_dot), has_aux=True)
    (_, e, s), (end_dot, e_dot, s_dot), (end, status) = found
    rows = jax.lax.scan(terms, None, (e, s, e_dot, s_dot, ~jnp.isnan(samples.y)))[1]
    return (end, end_dot), (*rows, status)
