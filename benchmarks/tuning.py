"""Ten settings of the headbox controller: the gradient against Nelder–Mead and CMA-ES, on the same simulator.

All three start from the paper's values and minimize the same cost on the same 192 plants, in the same logarithmic
coordinates. The picture of cost against time goes to jaxmpc-results/.
"""

import time

import harness

TUNABLES = dict.fromkeys(("process_cov", "measurement_cov", "output_weight", "move_weight"), "diagonal")
BUDGET = 800  # evaluations for each rival
PICTURE = harness.HERE.parent / "jaxmpc-results" / "tuning-benchmark.png"


def main():
    harness.set_up()
    import cma
    import jax
    import numpy as np
    import scipy.optimize

    import jaxmpc as jm
    from jaxmpc.examples import headbox
    from jaxmpc.plots.style import colour, grid

    controller, plants = headbox.controllers["three disturbances"], headbox.plants(jax.random.key(0), 256)
    load = jm.Scenario(60, disturbance={"Nw": 2.0}, measurement_noise=0.05)

    def tune():
        return jm.tune(controller, plants, [headbox.tuning_scenario, load], TUNABLES)

    first = harness.once(tune)[0]
    seconds, tuned = harness.once(tune)
    criterion, start = tuned._seen, np.zeros(10)
    forward_compile = harness.measure(lambda: criterion.score(start, gradient=False), 1)[1]

    # The path is judged on all the plants afterwards, and all of tune's time outside the search counts against it.
    overhead = seconds - tuned._path[-1].seconds
    curves = {
        "gradient (`tune`)": [
            (overhead + it.seconds, criterion.score(it.theta, gradient=False).cost) for it in tuned._path
        ]
    }

    def rival(name, minimize):
        curve, begun = curves.setdefault(name, []), time.perf_counter()

        def cost(theta):
            value = criterion.score(np.clip(theta, -13, 13), gradient=False).cost
            curve.append((time.perf_counter() - begun, value))
            return value

        minimize(cost)

    simplex = {
        "initial_simplex": np.vstack([start, np.eye(10)]),
        "adaptive": True,
        "maxfev": BUDGET,
        "fatol": 1e-7,
        "xatol": 1,
    }
    rival("Nelder–Mead", lambda cost: scipy.optimize.minimize(cost, start, method="Nelder-Mead", options=simplex))
    evolution = {"maxfevals": BUDGET, "tolfun": 1e-7, "seed": 1, "verbose": -9}
    rival("CMA-ES", lambda cost: cma.CMAEvolutionStrategy(start, 0.7, evolution).optimize(cost))

    curves = {name: (np.array(c)[:, 0], np.minimum.accumulate(np.array(c)[:, 1])) for name, c in curves.items()}
    best, rows = min(costs[-1] for _, costs in curves.values()), []
    for name, (times, costs) in curves.items():
        reached = [
            f"{times[costs <= best * (1 + gap)][0]:.2f} s" if costs[-1] <= best * (1 + gap) else "never"
            for gap in (0.05, 0.01, 0.001)
        ]
        compiling = first - seconds if "tune" in name else forward_compile
        rows.append([name, *reached, f"{costs[-1]:.5f} after {times[-1]:.1f} s", f"{compiling:.1f} s"])
    title = f"Tuning ten settings from a cost of {criterion.score(start, gradient=False).cost:.5f}"
    harness.table(title, ["", "within 5 % of the best", "1 %", "0.1 %", "final cost", "compile"], rows)

    figure, ((ax,),) = grid(1, 1, height=3.2, width=6.5)
    for k, (name, (times, costs)) in enumerate(curves.items()):
        ax.step(times, costs, where="post", color=colour(k), label=name.replace("`", ""))
    ax.set(xscale="log", xlabel="wall time on one core, without compilation [s]", ylabel="best cost so far")
    ax.legend(frameon=False)
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    main()
