"""Simulated step tests, from SciPy's transfer functions on a fine grid."""

import numpy as np
from scipy import signal

FINE = 10
WOOD_BERRY = {
    "gain": [[12.8, -18.9], [6.6, -19.4]],
    "time_constant": [[16.7, 21], [10.9, 14.4]],
    "delay": [[1, 3], [7, 3]],
}


def respond(numerator, denominator, delay, u):
    """From rest, with times in samples. The delay is a multiple of 1/FINE."""
    *matrices, _ = signal.cont2discrete(signal.tf2ss(numerator, denominator), 1 / FINE)
    b, a = signal.ss2tf(*matrices)
    held = np.append(np.zeros(round(delay * FINE)), np.repeat(u, FINE))
    return signal.lfilter(b[0], a, held)[: len(u) * FINE : FINE]


def steps(rng, n, hold):
    """Random levels between −1 and 1, each held for about `hold` samples, after a rest at zero."""
    changes = np.cumsum(rng.integers(hold // 2, 3 * hold // 2 + 1, n))
    return np.append(0, rng.uniform(-1, 1, n))[np.searchsorted(changes, np.arange(n), "right")]


def coloured(rng, n, pole, size):
    return size * np.sqrt(1 - pole**2) * signal.lfilter([1], [1, -pole], rng.normal(size=n + 500))[500:]


def wood_berry_test(seed, noise=0.05, pole=0.0, n=400):
    """Both inputs move at once, by up to 0.1."""
    rng = np.random.default_rng(seed)
    u = 0.1 * np.array([steps(rng, n, 30), steps(rng, n, 30)])
    log = {"time": np.arange(float(n)), "reflux": 1.95 + u[0], "steam": 1.71 + u[1]}
    for name, level, *row in zip(("top", "bottom"), (96.25, 0.5), *WOOD_BERRY.values(), strict=True):
        y = sum(respond([gain], [lag, 1], delay, own) for gain, lag, delay, own in zip(*row, u, strict=True))
        log[name] = level + y + coloured(rng, n, pole, noise)
    return log
