"""The `Fit` that `identify` returns."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmpc.identification.draws import draw_parameters
from jaxmpc.identification.result import Fit, Validation
from jaxmpc.identification.step_tests import findings
from jaxmpc.identification.step_tests.evidence import OutputFit
from jaxmpc.identification.step_tests.reading import Reading
from jaxmpc.identification.step_tests.record import AFTER_A_STEP, AT_REST, IN_MOTION, Record, Structure
from jaxmpc.identification.step_tests.regression import span, without
from jaxmpc.logs.align import Log
from jaxmpc.logs.columns import Columns, split_unit
from jaxmpc.models.linear import LinearModel


class Identified(Fit):
    """`arguments` are those of `LinearModel.from_channels` that give its model."""

    def __init__(self, reading: Reading, logs: Sequence[Log], fits: Sequence[OutputFit]) -> None:
        from scipy.linalg import block_diag

        self._reading, self.logs, self.by_output = reading, tuple(logs), tuple(fits)
        evidence = [fit.evidence(logs[0].dt) for fit in fits]
        self._places = [(name, i, j) for i, one in enumerate(evidence) for name, j in one.names]
        names = [f"{name}[{i},{j}]" for name, i, j in self._places]
        self._doubts, unknown = findings.doubts(reading, fits, evidence)
        hidden = np.array([(i, j) in unknown for _, i, j in self._places])
        covariance = np.asarray(block_diag(*(one.covariance for one in evidence)))
        self.values = dict(zip(names, np.concatenate([one.values for one in evidence]).tolist(), strict=True))
        self.standard_errors = dict(
            zip(names, np.where(hidden, np.inf, np.diag(covariance) ** 0.5).tolist(), strict=True)
        )
        self.covariance = np.where(hidden[:, None] | hidden, np.nan, covariance)
        self.unidentifiable = tuple(name for name, mark in zip(names, hidden, strict=True) if mark)
        self.estimator, self.converged, self.steps = None, all(fit.solution.converged for fit in fits), 0
        variances = [(len(fit.record.y), fit.solution.squares * fit.record.scale**2) for fit in fits]
        self.log_likelihood = -sum(n * (math.log(2 * math.pi * squares / n) + 1) for n, squares in variances) / 2
        self.arguments = self._arguments()
        self.model = LinearModel.from_channels(**self.arguments)

    def table(self, name: str, numbers: dict[str, float] | None = None) -> np.ndarray:
        """One parameter's values, or other `numbers` by name, with a row an output and a column an input."""
        found = np.zeros((len(self.by_output), len(self._reading.held)))
        for i, j in np.ndindex(found.shape):
            found[i, j] = (numbers or self.values).get(f"{name}[{i},{j}]", 0)
        return found

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Confidence intervals. Those of times and dampings stop at zero."""
        from scipy.special import stdtrit

        if not 0 < level < 1:
            raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
        found = {}
        for (name, value), (kind, i, _) in zip(self.values.items(), self._places, strict=True):
            reach = float(stdtrit(self.by_output[i].freedom, (1 + level) / 2)) * self.standard_errors[name]
            found[name] = (max(value - reach, -np.inf if kind in ("gain", "lead") else 0.0), value + reach)
        return found

    def samples(self, key: PRNGKeyArray, n: int, unidentifiable: float = 0.1) -> dict[str, np.ndarray]:
        """Draws of the parameters, dead times included, for `jm.perturb(fit.model, samples=...)`.

        Args:
            unidentifiable: The relative spread to assume for parameters that the logs say nothing about.
        """
        return draw_parameters(self.model, self.values, self.covariance, key, n, unidentifiable)

    def validate(self, log: Any, *, columns: Columns | None = None, time_unit: str | None = None) -> Validation:
        """Simulate a log. Its level is fitted to it, and a start away from rest or a drift as in `identify`."""
        reading = self._reading
        if columns is not None or time_unit is not None:
            reading = reading._replace(columns=columns or reading.columns, time_unit=time_unit)
        log = reading.align(log)
        simulated, moves = np.full(log.y.shape, np.nan), [reading.moves(log)]
        for i, fit in enumerate(self.by_output):
            y, kinds = log.y[:, i], (AT_REST,) if reading.u0 is not None else (AT_REST, AFTER_A_STEP, IN_MOTION)
            if log in self.logs:
                place = self.logs.index(log)
                y, kinds = (
                    np.where(np.isin(np.arange(len(y)), fit.spikes[place]), np.nan, y),
                    [fit.structure.starts[place]],
                )
            if not np.all(np.isnan(y)):
                simulated[:, i] = _simulate(fit, moves, y, kinds)
        return Validation(log, simulated, self.model)

    def concerns(self) -> list[str]:
        """What should be put right before the model is trusted. `identify` gives each as a warning."""
        return self._doubts + findings.shortcomings(self._reading, self.logs, self.by_output)

    def report(self) -> str:
        """The concerns, and what else bears on reading the model."""
        lines = self.concerns() + findings.remarks(self._reading, self.logs, self.by_output)
        return "\n".join(lines) or "The residuals look like white noise."

    def __repr__(self) -> str:
        channels = findings.channel_lines(self._reading, self.values, self.standard_errors, self.by_output)
        model, unit = self.model, self._reading.unit
        point = zip(model.inputs + model.disturbances + model.outputs, [*model.u0, *model.d0, *model.y0], strict=True)
        heading = f"Time is in {unit or 'the unit of the log'}, and dt is {model.dt:g}. The operating point is "
        heading += ", ".join(f"{name} = {value:.6g}" for name, value in point) + "."
        table = self.summary().rename_axis(None).to_string(float_format="{:.4g}".format)
        errors = "\n".join(repr(self.validate(log)) for log in self.logs)
        return "\n\n".join(["\n".join(channels), heading, table, f"{errors}\n{self.report()}"])

    def _arguments(self) -> dict[str, Any]:
        reading, first, dt, inputs = self._reading, self.logs[0], self.logs[0].dt, len(self._reading.inputs)
        gain, delay, integrating = self.table("gain"), self.table("delay"), np.zeros(self.table("gain").shape, bool)
        for i, fit in enumerate(self.by_output):
            integrating[i, [shape.input for shape in fit.structure.shapes if shape.integrating]] = True
        # Room for five standard errors, and for being wrong by half.
        error = np.minimum(self.table("delay", self.standard_errors), np.maximum(delay / 4, dt / 2))
        longest = np.where(gain != 0, np.maximum(np.ceil(np.maximum(1.5 * delay, delay + 5 * error) / dt), 1) * dt, 0)

        # An integrator that was filling at the start rests under other inputs.
        before, (y0, slope) = reading.before(first), np.transpose([fit.rest() for fit in self.by_output])
        held = np.vstack([np.hstack([log.u, log.d]) for log in self.logs] + [before])
        spans = np.where(np.ptp(held, axis=0) > 1e-9 * np.abs(before), np.ptp(held, axis=0), np.abs(before) / 10)
        spans = np.where(spans > 0, spans, 1)
        rates = (gain * integrating * spans)[:, :inputs]
        size = np.where(rates.any(axis=1), np.abs(rates).sum(axis=1), np.inf)
        shift = np.linalg.lstsq(rates / size[:, None], -slope / dt / size)[0] * spans[:inputs]
        y0 = y0 + (gain * ~integrating)[:, :inputs] @ shift

        swings = [max(np.ptp(fit.forced(fit.record)), fit.record.scale) for fit in self.by_output]
        scales = zip(reading.held + reading.outputs, [*spans, *swings], strict=True)
        units = dict(first.units) | {"time": first.time_unit}
        optional = {"damping": self.table("damping"), "lead": self.table("lead"), "integrating": integrating}
        measured = {"disturbances": reading.disturbances, "measured_disturbances": reading.disturbances}
        return {
            "inputs": reading.inputs,
            "outputs": reading.outputs,
            **(measured | {"d0": before[inputs:]} if reading.disturbances else {}),
            "gain": gain,
            "time_constant": self.table("time_constant"),
            **{name: table for name, table in optional.items() if table.any()},
            "delay": delay,
            "max_delay": longest,
            "dt": dt,
            "u0": before[:inputs] + shift,
            "y0": y0,
            "scales": {name: float(f"{scale:.2g}") for name, scale in scales},
            "units": {name: unit for name, unit in units.items() if unit and not split_unit(name)[1]},
        }


def _simulate(fit: OutputFit, moves: list[np.ndarray], y: np.ndarray, starts: Sequence[int]) -> np.ndarray:
    """At every sample, from the one of `starts` that the criterion prefers."""
    every, seen = Record(moves, [np.zeros(len(y))]), ~np.isnan(y)
    forced, n, noise = fit.forced(every), int(np.sum(seen)), fit.noise.for_gaps(Record(moves, [y]).gaps)
    left = (y - forced)[seen]

    def criterion(terms: np.ndarray) -> float:
        squares = np.sum(without(noise.whiten(left), span(noise.whiten(terms[:, seen]))[0]) ** 2)
        return n * math.log(squares + 1e-8 * n * fit.record.scale**2) + len(terms) * math.log(n)

    structures = (Structure(fit.structure.shapes, (start,), fit.structure.drifts) for start in starts)
    terms = min((fit.circumstances(every, structure) for structure in structures), key=criterion)
    basis, to_weights = span(terms[:, seen])
    return forced + (to_weights @ (basis @ left)) @ terms
