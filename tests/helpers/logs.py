import functools
import io

import jaxmpc as jm


@functools.cache
def model(dt=1.0, unit="s"):
    """With the output y and the input u."""
    return jm.DiscreteModel(lambda x, u, d, p: x + u, dt=dt, states=["y"], inputs=["u"], units={"time": unit})


def read(content, **options):
    return jm.read_log(io.StringIO(content) if isinstance(content, str) else io.BytesIO(content), **options)
