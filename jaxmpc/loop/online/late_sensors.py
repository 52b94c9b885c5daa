"""Carry a controller's state over from the former states of a linear model with a late sensor."""

from typing import Any

import jax
import numpy as np

from jaxmpc.estimators.velocity_form import VelocityForm, velocity_model
from jaxmpc.estimators.wrapper import AbstractWrapper
from jaxmpc.loop.law import AbstractControlLaw, ControllerState
from jaxmpc.models.base import AbstractModel
from jaxmpc.models.former import Renewal, former_model
from jaxmpc.models.state_names import Reading
from jaxmpc.planners.feedback.base import AbstractFeedback

# How each field of an estimator's state is carried over. The others are about outputs or inputs, and stay.
_FIELDS = {"x": Renewal.point, "inner": Renewal.point, "cov": Renewal.covariance}
_FIELDS["explained"] = lambda renewal, matrix: renewal.change(renewal.change(matrix).T)
_FIELDS |= dict.fromkeys(("coming", "state_bias", "correction", "extended"), Renewal.change)


def estimated_model(controller: AbstractControlLaw) -> AbstractModel:
    """The model that the innermost estimator runs on."""
    estimator = controller.estimator
    return (estimator.estimator if isinstance(estimator, AbstractWrapper) else estimator).model


def former_models(controller: AbstractControlLaw) -> tuple[AbstractModel, AbstractModel] | None:
    """The estimator's and the planner's, if they had other states."""
    if (former := former_model(estimated_model(controller))) is None:
        return None
    if isinstance(controller.estimator, VelocityForm):
        return (velocity := velocity_model(former)), velocity
    return former, former_model(controller.model) or controller.model


def settings_by_state(controller: AbstractControlLaw) -> list[str]:
    """Those that have an entry for each state, such as a covariance or an observer's gain."""
    late = [name for name in estimated_model(controller).states if isinstance(name, Reading)]
    settings = controller.settings().items()
    return [key for key, one in settings if any(state in name for state in late[:1] for name in one.names or ())]


def renewed_state(
    controller: AbstractControlLaw, first: ControllerState, stored: list[np.ndarray], renewal: Renewal
) -> list[np.ndarray]:
    """The arrays of the same state in the present layout. A plan's warm start begins anew."""
    if isinstance(controller.planner, AbstractFeedback):  # it acts on readings, and knows no states
        return stored
    estimator = []
    for (path, like), array in zip(jax.tree.leaves_with_path(first.estimator), stored, strict=False):
        field: Any = getattr(path[-1], "name", None) if path else "x"
        estimator.append((_FIELDS[field](renewal, array) if field in _FIELDS else array).astype(like.dtype))
    loop = stored[-len(first[2:]) :]
    if controller.estimator.reads_states:  # its sensors are others now
        loop[-1] = np.asarray(first.spikes)
    return [*estimator, *jax.tree.leaves(first.planner), *loop]
