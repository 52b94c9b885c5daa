"""Ten settings of the headbox controller: the gradient against Nelder–Mead and CMA-ES, on the same simulator.

All start from the paper's values and minimize the same cost on the same 192 plants, in the same logarithmic
coordinates. Each has a process of its own without a compilation cache, and its clock starts before anything is traced.
The picture of cost against time goes to jaxmpc-results/.
"""

import importlib
import json
import sys
import time

import harness

TUNABLES = dict.fromkeys(("process_cov", "measurement_cov", "output_weight", "move_weight"), "diagonal")
BUDGET = 800  # evaluations for each rival
PICTURE = harness.HERE.parent / "jaxmpc-results" / "tuning-benchmark.png"
SIDES = {
    "auto": "**`tune`**",
    "reverse": '`tune`, `derivatives="reverse"`',
    "nelder-mead": "Nelder–Mead",
    "cma": "CMA-ES",
}


def problem():
    import jax

    import jaxmpc as jm
    from jaxmpc.examples import headbox

    load = jm.Scenario(60, disturbance={"Nw": 2.0}, measurement_noise=0.05)
    plants = headbox.plants(jax.random.key(0), 256)
    return headbox.controllers["three disturbances"], plants, [headbox.tuning_scenario, load]


def by_gradient(derivatives):
    import jaxmpc as jm

    arguments = problem()
    seconds, tuned = harness.once(lambda: jm.tune(*arguments, TUNABLES, derivatives=derivatives))
    # The path is judged on all the plants afterwards, and all of tune's time outside the search counts against it.
    criterion, path = tuned._seen, tuned._path
    outside = seconds - path[-1].seconds
    return {
        "curve": [(outside + it.seconds, criterion.score(it.theta, gradient=False).cost) for it in path],
        "compile": outside,
        "evaluation": harness.measure(lambda: criterion.score(path[-1].theta), 1)[0],
        "chosen": tuned.derivatives,
    }


def without_gradient(method):
    import numpy as np
    import scipy.optimize

    from jaxmpc.studies.experiment import Experiment
    from jaxmpc.tuning.cost import Criterion
    from jaxmpc.tuning.judging import Objective
    from jaxmpc.tuning.space import Space
    from jaxmpc.tuning.tune import _reseeded

    cma = importlib.import_module("cma") if method == "cma" else None  # before the clock starts
    (controller, plants, scenarios), start, curve = problem(), np.zeros(10), []
    begun = time.perf_counter()
    experiments = [Experiment(controller, plants, _reseeded(each, 2 * k), 192) for k, each in enumerate(scenarios)]
    objective = Objective(None, np.array([1.0, 1, 0]), np.array(0.01))
    criterion = Criterion(Space(controller, TUNABLES), objective, experiments, "mean", 0.1)

    def cost(theta):
        value = criterion.score(np.clip(theta, -13, 13), gradient=False).cost
        curve.append((time.perf_counter() - begun, value))
        return value

    if cma:
        options = {"maxfevals": BUDGET, "tolfun": 1e-7, "seed": 1, "verbose": -9}
        cma.CMAEvolutionStrategy(start, 0.7, options).optimize(cost)
    else:
        options = {"initial_simplex": np.vstack([start, np.eye(10)]), "adaptive": True, "fatol": 1e-7, "xatol": 1}
        scipy.optimize.minimize(cost, start, method="Nelder-Mead", options=options | {"maxfev": BUDGET})
    return {"curve": curve, "compile": curve[0][0], "evaluation": (curve[-1][0] - curve[0][0]) / (len(curve) - 1)}


def main():
    import numpy as np

    from jaxmpc.plots.style import colour, grid

    found = {side: harness.alone("tuning.py", side) for side in SIDES}
    curves = {side: np.array(result["curve"]).T for side, result in found.items()}
    best, rows = min(costs.min() for _, costs in curves.values()), []

    def reaches(side, gap):
        times, costs = curves[side]
        return np.min(times[costs <= best * (1 + gap)], initial=np.inf)

    for side, (times, costs) in curves.items():
        reached = [reaches(side, gap) for gap in (0.05, 0.01, 0.001)]
        last = costs[-1] if "chosen" in found[side] else costs.min()  # what each would hand back
        rows.append(
            [
                SIDES[side] + (f", which chose {found[side]['chosen']}" if side == "auto" else ""),
                *(f"{seconds:.1f} s" if seconds < np.inf else "never" for seconds in reached),
                f"{last:.5f} (+{last / best - 1:.2%}) after {times[-1]:.1f} s",
                f"{found[side]['compile']:.1f} s",
                f"{1e3 * found[side]['evaluation']:.0f} ms",
            ]
        )
    title = f"Tuning ten settings from a cost of {curves['auto'][1][0]:.5f}, compilation included"
    header = ["", "within 5 % of the best", "1 %", "0.1 %", "final cost", "of which compiling", "one evaluation"]
    harness.table(title, header, rows)
    share = reaches("auto", 0.01) / reaches("nelder-mead", 0.01)
    print(f"\n`tune` comes within 1 % in {share:.2f} of Nelder–Mead's time.")

    figure, ((ax,),) = grid(1, 1, height=3.2, width=6.5)
    for k, (side, (times, costs)) in enumerate(curves.items()):
        label = SIDES[side].replace("`", "").replace("*", "")
        ax.step(times, np.minimum.accumulate(costs), where="post", color=colour(k), label=label)
    ax.set(xlim=0, xlabel="wall time on one core, compilation included [s]", ylabel="best cost so far")
    ax.legend(frameon=False)
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=100)


if __name__ == "__main__":
    harness.set_up()
    if len(sys.argv) > 1:
        print(json.dumps((without_gradient if sys.argv[1] in ("nelder-mead", "cma") else by_gradient)(sys.argv[1])))
    else:
        main()
