"""Pictures of results. Importing a module here registers the `plot` method of its result; matplotlib loads later."""

from jaxmpc.plots import logs, run, sobol, tree, tuning  # noqa: F401
from jaxmpc.plots.study import plot_studies

__all__ = ["plot_studies"]
