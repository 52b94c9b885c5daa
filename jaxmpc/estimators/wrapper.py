"""An estimator that adds to the estimate of another, whose settings it shares."""

from typing import Any, Self

from jaxmpc.estimators.base import AbstractEstimator
from jaxmpc.models.settings import Setting
from jaxmpc.support.pytrees import with_fields


class AbstractWrapper(AbstractEstimator):
    estimator: AbstractEstimator

    def settings(self) -> dict[str, Setting]:
        """Those of the wrapped estimator."""
        return self.estimator.settings()

    def replace(self, **values: Any) -> Self:
        return with_fields(self, estimator=self.estimator.replace(**values))

    def prepare(self) -> Self:
        return with_fields(self, estimator=self.estimator.prepare())

    def without_bounds(self) -> Self:
        return with_fields(self, estimator=self.estimator.without_bounds())

    def _wrap(self, estimator: AbstractEstimator) -> None:
        if not isinstance(estimator, AbstractEstimator) or isinstance(estimator, AbstractWrapper):
            raise TypeError(
                f"`estimator` must be one such as jm.Observer(model, poles), not {type(estimator).__name__}."
            )
        if estimator.model.states != estimator.model.process.states:
            raise ValueError(
                f"{type(self).__name__} replaces a disturbance model; build `estimator` on the plain model."
            )
        self.estimator = estimator
