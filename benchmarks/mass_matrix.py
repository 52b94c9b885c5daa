"""A study of a cart with a hanging pendulum, whose mass matrix is inverted by hand and by JAX's linear algebra."""

import harness

harness.set_up()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from jax.scipy.linalg import cho_solve  # noqa: E402

import jaxmpc as jm  # noqa: E402

PLANTS, STEPS = 1024, 60


def by_hand(m, f):
    determinant = m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    return jnp.array([m[1, 1] * f[0] - m[0, 1] * f[1], m[0, 0] * f[1] - m[1, 0] * f[0]]) / determinant


WAYS = {
    "by hand": by_hand,
    "`solve`": jnp.linalg.solve,
    "`inv`": lambda m, f: jnp.linalg.inv(m) @ f,
    "`cholesky`": lambda m, f: cho_solve((jnp.linalg.cholesky(m), True), f),
}


def study(solve):
    def dynamics(x, u, d, p):
        sine, cosine, moment = jnp.sin(x[1]), jnp.cos(x[1]), p["bob"] * p["length"]
        mass = jnp.array([[p["cart"] + p["bob"], moment * cosine], [moment * cosine, moment * p["length"]]])
        force = jnp.array([u[0] + moment * sine * x[3] ** 2 - 0.5 * x[2], -9.81 * moment * sine - 0.01 * x[3]])
        return jnp.concatenate([x[2:], solve(mass, force)])

    params = {"cart": 1.0, "bob": 0.1, "length": 0.8}
    model = jm.Model(dynamics, lambda x, d, p: x[:2], dt=0.05, params=params, states=4, inputs=1, substeps=1)
    estimator = jm.EKF(model, measurement_cov=1e-4, state_cov=1e-4)
    controller = jm.Controller(estimator, jm.SuccessiveLinearMPC(model, horizon=20, moves=3, move_weight=0.1))
    plants = jm.perturb(model, jax.random.key(0), PLANTS, relative=0.1)
    return lambda: jm.monte_carlo(controller, plants, jm.Scenario(STEPS, setpoint=[1.0, 0.0]))


if __name__ == "__main__":
    results = {name: harness.measure(study(solve)) for name, solve in WAYS.items()}
    base, _, reference = results["by hand"]
    rows = []
    for name, (seconds, compiling, found) in results.items():
        np.testing.assert_allclose(found.metrics["iae"], reference.metrics["iae"], rtol=1e-6)
        rows.append([name, found.backend, f"{1e3 * seconds:.1f}", f"{seconds / base:.2f}×", f"{compiling:.1f}"])
    header = ["Inverse", "Back end", "Study, ms", "Against by hand", "Compiling, s"]
    harness.table(f"A mass matrix: {PLANTS:,} plants, {STEPS} samples, one core", header, rows)
