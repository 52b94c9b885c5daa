"""The problems that acados also solves, each as a jaxmpc controller, model and scenario."""

import jax.numpy as jnp
import numpy as np
import problems

import jaxmpc as jm
from jaxmpc.examples import headbox


def headbox_models(substeps=None):
    """The process and its model with three disturbances. The default is two substeps."""
    kinds = ("dt", "params", "states", "inputs", "outputs", "disturbances", "measured_disturbances")
    own = {kind: getattr(headbox.model, kind) for kind in kinds}
    model = jm.Model(headbox.dynamics, headbox.output, substeps=substeps, **own)
    return model, jm.augment(model, disturbances=["Nw"], states=["H2", "N2"])


def limited_headbox(substeps=None):
    (model, design), limit = headbox_models(substeps), problems.HEADBOX_LIMIT
    planner = jm.SuccessiveLinearMPC(design, 5, output_weight=[1, 1, 0], move_weight=0.2, u_min=-limit, u_max=limit)
    return jm.Controller(jm.EKF(design, 3.0), planner), model, jm.Scenario(problems.STEPS, {"H2": -1.0})


def dynamics(x, u, d, p):
    return problems.chain_rate(x, u, p, jnp.concatenate)


def positions(x, d, p):
    return x[np.array(problems.CHAINS[len(x)])]


def chain(states, moves=None, **options):
    """Its EKF starts at the true state."""
    start, limit = problems.chain_start(states), problems.CHAIN_LIMIT
    model = jm.Model(
        dynamics,
        positions,
        dt=problems.CHAIN_DT,
        params=problems.CHAIN_PARAMS,
        states=states,
        inputs=len(problems.CHAINS[states]),
        x0=start,
        substeps=1,
    )
    planner = jm.SuccessiveLinearMPC(
        model,
        problems.CHAIN_HORIZON,
        moves,
        move_weight=0,
        input_weight=problems.CHAIN_INPUT_WEIGHT,
        u_min=-limit,
        u_max=limit,
        **options,
    )
    estimator = jm.EKF(model, measurement_cov=0.01, initial_cov=0.01, state_cov=1e-3)
    return jm.Controller(estimator, planner), model, jm.Scenario(problems.STEPS, setpoint=0.0)
