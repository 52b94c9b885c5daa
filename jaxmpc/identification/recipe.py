"""What to fit, apart from the logs, so that the same can be asked of a log kept for validation."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmpc.estimators.base import AbstractEstimator
from jaxmpc.identification.likelihood import Candidate
from jaxmpc.identification.problem import Problem
from jaxmpc.logs.align import Log, align_log
from jaxmpc.logs.columns import Columns
from jaxmpc.models import signals
from jaxmpc.models.base import AbstractModel
from jaxmpc.models.parameters import Element, choose_elements, element_names, read_elements
from jaxmpc.models.signals import Names
from jaxmpc.support.pytrees import with_fields

ForLog = Callable[[Any, Log], AbstractModel]

_USUAL_NOISE = ("process_cov", "state_cov", "measurement_cov")


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The fields are `fit`'s arguments."""

    params: Sequence[str] | None
    noise: Sequence[str] | None
    per_log: Sequence[str]
    fit_x0: bool | Sequence[str]
    bounds: Mapping[str, Any] | None
    for_log: ForLog | None
    columns: Columns | None
    time_unit: str | None

    def align(self, log: Any, estimator: AbstractEstimator) -> Log:
        log = align_log(log, estimator, columns=self.columns, time_unit=self.time_unit)
        if np.all(np.isnan(log.y)):
            raise ValueError(f"{log.name} has no measurements of {signals.listing(log.measured)}.")
        return log

    def problem(self, estimator: AbstractEstimator, logs: Sequence[Log]) -> Problem:
        model = estimator.model
        models = [self._model_for(model, log) for log in logs]
        own = choose_elements(model.params, self.per_log, "per_log")
        shared = choose_elements(model.params, self.params, "params")
        if self.params is None:
            values = [np.asarray(read_elements(one.params, shared)) for one in (model, *models)]
            shared = [e for e, same in zip(shared, np.all(values == values[0], axis=0), strict=True) if same]
        elements: tuple[Element, ...] = tuple(dict.fromkeys((*shared, *own)))
        states = model.process.states
        free = model.process.free_states
        started = free if self.fit_x0 is True else signals.as_names(self.fit_x0 or (), "fit_x0")
        signals.positions(started, free, "fit_x0")
        layout = (elements, tuple(signals.positions(started, states, "fit_x0").tolist()), self._variances(estimator))
        if not any(layout):
            raise ValueError("There is nothing to fit. Give the model `params`, or name some `noise`.")
        candidates = [Candidate(with_fields(estimator, model=one), *layout) for one in models]
        problem = Problem(candidates, logs, element_names(own))
        problem.bound(self.bounds or {})
        return problem

    def _model_for(self, model: AbstractModel, log: Log) -> AbstractModel:
        if self.for_log is None:
            return model
        own = self.for_log(model.process, log)
        if not isinstance(own, AbstractModel) or own.states != model.process.states:
            raise TypeError("`for_log(model, log)` must return the model, such as model.with_params(...).")
        return own if model is model.process else with_fields(model, process=own)

    def _variances(self, estimator: AbstractEstimator) -> tuple[tuple[str, tuple[int, ...]], ...]:
        """A variance of zero says that there is no such noise, and stays."""
        known = {name: s.value for name, s in estimator.settings().items() if s.kind == "covariance"}
        if "measurement_cov" not in known:
            raise TypeError(
                f"{type(estimator).__name__} has no model of the noise, so it gives no likelihood. "
                "Fit the model itself, or a jm.EKF or jm.UKF."
            )
        names: Names = _USUAL_NOISE if self.noise is None else signals.as_names(self.noise, "noise")
        signals.positions(() if self.noise is None else names, tuple(known), "noise")
        chosen = []
        for name in names:
            cov = known.get(name)
            places = () if cov is None else tuple(np.flatnonzero(np.diag(cov) > 0).tolist())
            if places:
                chosen.append((name, places))
            elif self.noise is not None:
                raise ValueError(f"`noise` names {name!r}, which is zero. Give the filter a guess to start from.")
        return tuple(chosen)
