"""Crossing a sample of a model with algebraic states."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmpc.models.error_sizes import without_slopes
from jaxmpc.models.integration import AbstractStepper, RightHandSide, Sensitivities, Transition
from jaxmpc.models.stiff import Stiff
from jaxmpc.numerics import newton
from jaxmpc.numerics.roots import with_finite_slopes

_SAME_ROOT = 1e-3  # relative


class Eliminating(AbstractStepper):
    """`stepper` on dx/dt = f(x, z(x, v), v), where z solves g(x, z, v) = 0. The right-hand side is [f, g] of [x, z].

    The z in a state is only a guess, so no jump of v and no change of x can leave it inconsistent. Integrating z along
    with x would be cheaper, but needs tiny steps where z is steep, and can pass unawares to another branch.
    """

    stepper: AbstractStepper
    branch: newton.Branch

    @property
    def if_stiff(self) -> "Eliminating | None":
        stiff = getattr(self.stepper, "if_stiff", None)
        return None if stiff is None else Eliminating(stiff, self.branch)

    def settle(self, rhs: RightHandSide, state: Float[Array, "x+z"], v: Array) -> Float[Array, "x+z"]:
        """The state with z solved, or NaN in its place."""
        x, guess = self._split(state)
        return jnp.append(x, self._solved(rhs, guess, x, v))

    def advance(self, rhs: RightHandSide, x: Array, v: Array, scale: Array) -> Transition:
        x, guess = self._split(x)
        residual = _held_residual(rhs, guess, x, v)
        start = newton.search(residual(x), jax.lax.stop_gradient(guess), self.branch)
        end, accurate = self.stepper.advance(self._reduced(rhs, start.z), x, v, scale[: len(x)])

        def search(guess: Array, x: Array) -> tuple[Array, newton.Iterate]:
            root = newton.search(residual(x), guess, self.branch)
            return root.z, root

        # A solution that changes its orientation, or does not lead back to where it began, has passed a singular point.
        if self.branch.linear:
            last, returns = search(start.z, end)[1], True
        else:
            back, both = jax.lax.scan(search, start.z, jax.lax.stop_gradient(jnp.stack([end, x])))
            last = jax.tree.map(lambda pair: pair[0], both)
            noise = 10 * newton.uncertainty(residual(x), start.z, self.branch.blocks)
            extent = _SAME_ROOT * (jnp.abs(start.z) + jnp.abs(last.z - start.z))
            returns = jnp.all(jnp.abs(back - start.z) <= extent + noise)
        unbroken = start.found & last.found & jnp.all(last.orientation == start.orientation) & returns
        z = _with_finite_slopes(lambda x, v: self._refined(rhs, last._replace(found=unbroken), x, v), end, v)
        return Transition(jnp.append(end, z), accurate)

    def linearize(self, rhs: RightHandSide, x: Array, v: Array) -> Sensitivities:
        x, guess = self._split(x)
        a, b, accurate = self.stepper.linearize(self._reduced(rhs, guess), x, v)
        z_by_x, z_by_v = jax.jacfwd(lambda x, v: self._solved(rhs, guess, x, v), (0, 1))(x, v)
        a = jnp.pad(jnp.vstack([a, z_by_x @ a]), ((0, 0), (0, len(guess))))
        return Sensitivities(a, jnp.vstack([b, z_by_x @ b + z_by_v]), accurate)

    def expand(self, rhs: RightHandSide, x: Array, v: Array, scale: Array, costate: Array) -> tuple[Array, ...] | None:
        if not isinstance(self.stepper, Stiff):
            return None
        end, z = self._split(self.advance(rhs, x, v, scale).x)
        (x, guess), (of_x, of_z), n = self._split(x), self._split(costate), len(end)

        def slopes(point: Array) -> tuple[Array, Array]:
            jacobian = jax.jacfwd(lambda point: self._solved(rhs, z, point[:n], point[n:]))(point)
            return of_z @ jacobian, jacobian

        curvature, z_by_end = jax.jacfwd(slopes, has_aux=True)(jnp.append(end, v))
        through = of_x + of_z @ z_by_end[:, :n]
        _, jacobian, hessian = self.stepper.expand(self._reduced(rhs, guess), x, v, scale[:n], through)
        chain = jnp.vstack([jacobian, np.eye(n + len(v), dtype=x.dtype)[n:]])
        without_z = np.delete(np.eye(n + len(z) + len(v), dtype=x.dtype), np.s_[n : n + len(z)], axis=0)
        jacobian, hessian = jnp.vstack([jacobian, z_by_end @ chain]), hessian + chain.T @ curvature @ chain
        return jnp.append(end, z), jacobian @ without_z, without_z.T @ hessian @ without_z

    def _split(self, state: Array) -> tuple[Array, Array]:
        return state[: -len(self.branch.home)], state[-len(self.branch.home) :]

    def _root(self, rhs: RightHandSide, guess: Array, x: Array, v: Array) -> Float[Array, "z"]:
        held = _held_residual(rhs, guess, x, v)(x)
        root = newton.search(held, jax.lax.stop_gradient(guess), self.branch)
        return newton.refine(lambda z: rhs(jnp.append(x, z), v)[len(x) :], held, root, self.branch.blocks)

    def _refined(self, rhs: RightHandSide, root: newton.Iterate, x: Array, v: Array) -> Float[Array, "z"]:
        held = _held_residual(rhs, root.z, x, v)(x)
        return newton.refine(lambda z: rhs(jnp.append(x, z), v)[len(x) :], held, root, self.branch.blocks)

    def _solved(self, rhs: RightHandSide, guess: Array, x: Array, v: Array) -> Float[Array, "z"]:
        """With finite slopes. Within a step the stepper sees to those."""
        return _with_finite_slopes(lambda x, v: self._root(rhs, guess, x, v), x, v)

    def _reduced(self, rhs: RightHandSide, guess: Array) -> RightHandSide:
        # Jitted, so that all stages of a step share one trace.
        return jax.jit(lambda x, v: rhs(jnp.append(x, self._root(rhs, guess, x, v)), v)[: len(x)])


def _held_residual(rhs: RightHandSide, z: Array, x: Array, v: Array) -> Callable[[Array], newton.Function]:
    """For any x, the residual as a function of z alone, which no derivative from outside enters."""
    state, v = jax.lax.stop_gradient((jnp.append(x, z), v))
    held = with_finite_slopes(without_slopes(rhs, state, v), state, v)
    return lambda x: jax.jit(lambda z: held(jnp.append(jax.lax.stop_gradient(x), z), v)[len(x) :])


def _with_finite_slopes(function: RightHandSide, x: Array, v: Array) -> Array:
    return with_finite_slopes(jax.jit(function), x, v)(x, v)
