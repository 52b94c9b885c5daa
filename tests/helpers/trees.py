"""One cold solve of a tree planner, without a controller around it."""

import jax.numpy as jnp

from jaxmpc.compiler.programs import compiled
from jaxmpc.models.base import Estimate
from jaxmpc.planners.base import Request


@compiled
def _plan(planner, estimate, request):
    return planner.prepare().plan(planner.init(), estimate, request)[1]


def plan_from(planner, x=None, setpoint=0.0, last=None, **estimate):
    model, horizon = planner.model, planner.horizon

    def filled(value, *shape):
        return jnp.broadcast_to(jnp.asarray(value, float), shape)

    request = Request(
        filled(model.u0 if last is None else last, len(model.inputs)),
        filled(setpoint, horizon, len(model.outputs)),
        filled(model.d0, horizon + 1, len(model.disturbances)),
    )
    return _plan(planner, Estimate(filled(model.x0 if x is None else x, len(model.states)), **estimate), request)
