"""How often the interval of `failure_probability` holds the truth, on events with closed forms.

python benchmarks/rare_events.py [probability ...]
"""

import sys
from pathlib import Path

import numpy as np

from jaxmpc.numerics.rare_events import rare_probability

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from helpers.rare_events import EVENTS

BUDGET = 188_300  # what `failure_probability` leaves to the estimate by default


def main(probabilities):
    for p in probabilities:
        for event in EVENTS:
            function, size, truth = event(p)
            found = [rare_probability(function, size, BUDGET, np.random.default_rng(seed))[:3] for seed in range(100)]
            estimate, low, high = np.array(found).T
            print(
                f"{event.__name__:13} {truth:7.1e}: held in {np.sum((low <= truth) & (truth <= high)):3} of 100; "
                f"estimate {estimate.mean():.2e} ± {estimate.std():.1e}; "
                f"median interval {np.median(low):.2e} to {np.median(high):.2e}",
                flush=True,
            )


if __name__ == "__main__":
    main([float(p) for p in sys.argv[1:]] or [1e-3, 1e-8])
