"""Two models with algebraic states, whose residuals read the input and whose only sensor reads z."""

import casadi as ca
import jax.numpy as jnp

import jaxmpc as jm

DT, RATE = 0.25, 1.2


def mixer(**options):
    """Linear, so that every answer has a closed form."""
    return jm.DAEModel(
        lambda x, z, u, d, p: u - z,
        lambda x, z, u, d, p: 7 * (p["gain"] * x + u / 2 + d - z),
        lambda x, z, d, p: z,
        dt=0.5,
        states=["x"],
        algebraic=["z"],
        inputs=["u"],
        outputs=["y"],
        disturbances=["d"],
        params={"gain": 3.0},
        **{"x0": 1.0} | options,
    )


def motion(x, z, u):
    return [u[0] - z[0] - 0.2 * x[0], z[0] - z[1] * x[1]]


def residual(x, z, u, k, exp):
    """Both equations need both unknowns."""
    return [z[1] + 0.3 * z[1] ** 3 - z[0] - 0.2 * u[0], z[0] - k * x[0] * exp(-0.4 * z[1])]


def reactor(**options):
    return jm.DAEModel(
        lambda x, z, u, d, p: motion(x, z, u),
        lambda x, z, u, d, p: residual(x, z, u, p["k"], jnp.exp),
        lambda x, z, d, p: z[1],
        dt=DT,
        states=["a", "b"],
        algebraic=["rate", "flow"],
        inputs=["feed"],
        outputs=["y"],
        params={"k": RATE},
        x0=[1.0, 0.5],
        u0=1.0,
        **options,
    )


def idas(k=RATE):
    x, z, u = ca.SX.sym("x", 2), ca.SX.sym("z", 2), ca.SX.sym("u")
    equations = {"ode": ca.vertcat(*motion(x, z, u)), "alg": ca.vertcat(*residual(x, z, u, k, ca.exp))}
    # Its adjoint interpolates the trajectory, and is less accurate than its forward sensitivities.
    options = {"abstol": 1e-11, "reltol": 1e-11, "enable_reverse": False}
    return ca.integrator("step", "idas", {"x": x, "z": z, "p": u} | equations, 0, DT, options)
