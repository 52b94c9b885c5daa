"""The headbox study with three disturbances: against plain JAX, on two cores, and with its gradient."""

import json
import sys

import harness
import problems

PLANTS, CHECKED = 8192, 8


def one_row(kind, limits):
    harness.set_up(2 if kind == "two cores" else 1)
    import exact_headbox
    import jax
    import loops
    import numpy as np

    import jaxmpc as jm
    from jaxmpc.compiler.programs import use_backend
    from jaxmpc.examples import headbox

    controller, limited = headbox.controllers["three disturbances"], limits == "limits"
    if limited:
        controller = controller.replace(
            u_min=-problems.HEADBOX_LIMIT, u_max=problems.HEADBOX_LIMIT, du_max=problems.HEADBOX_RATE_LIMIT
        )
    plants, scenario, row = headbox.plants(jax.random.key(0), PLANTS), jm.Scenario(problems.STEPS, {"H2": -1.0}), {}

    if kind == "one substep":  # what the second substep costs tells how the time divides
        coarse, design = loops.headbox_models(substeps=1)
        plants = coarse.with_params(plants.params)
        planner = jm.SuccessiveLinearMPC(design, 5, 3, output_weight=[1, 1, 0], move_weight=0.2)
        controller = jm.Controller(jm.EKF(design, 3.0), planner)
    if kind == "plain":
        import plain_jax

        batched, timings = jax.jit(jax.vmap(lambda p: plain_jax.closed_loop(p, limited))), []
        for runs in (64, 512):  # the quicker batch size counts
            params = plants.member(slice(runs)).params
            seconds, compiling, result = harness.measure(lambda p=params: jax.block_until_ready(batched(p)), 3)
            timings.append((seconds / runs, compiling))
        (seconds, compiling), runs, found = min(timings), 1, np.concatenate(result, axis=2)
    elif kind == "gradient":
        return gradient_row(controller, plants, scenario)
    else:
        runs = 512 if kind == "xla" else PLANTS
        with use_backend("xla" if kind == "xla" else "lanes"):

            def study(workers=None):
                return jm.monte_carlo(controller, plants, scenario, n=runs, workers=workers)

            seconds, compiling, result = harness.measure(study, 3)
            if kind == "two cores":  # in turn, so that both see the same machine
                pairs = [[harness.once(lambda w=workers: study(w))[0] for workers in (1, 2)] for _ in range(20)]
                row["gain"] = np.divide(*np.min(pairs, axis=0))
            first = result.first_runs(CHECKED)
        found = np.concatenate([first.x, first.u], axis=2)
    exact = [exact_headbox.closed_loop(jax.device_get(plants.member(k).params), limited) for k in range(CHECKED)]
    error = np.abs(found[:CHECKED] - exact).max()
    return row | {
        "step": 1e6 * seconds / runs / problems.STEPS,
        "compile": compiling,
        "error": error,
        "memory": harness.peak_memory(),
    }


def gradient_row(controller, plants, scenario):
    """What `tune` runs at each step, beside the same batch without the gradient."""
    import numpy as np

    from jaxmpc.studies.experiment import Experiment
    from jaxmpc.tuning.cost import Criterion
    from jaxmpc.tuning.judging import Objective
    from jaxmpc.tuning.space import Space

    space, objective = (
        Space(controller, ("process_cov", "move_weight")),
        Objective(None, np.array([1.0, 1, 0]), np.array(0.01)),
    )
    criterion = Criterion(space, objective, [Experiment(controller, plants, scenario, 1024)], "mean", 0.1)
    (both, compiling, _), (forward, _, _) = (
        harness.measure(lambda g=g: criterion.score(np.zeros(2), gradient=g)) for g in (True, False)
    )
    return {
        "step": 1e6 * both / 1024 / problems.STEPS,
        "ratio": both / forward,
        "compile": compiling,
        "memory": harness.peak_memory(),
    }


def main():
    rows, gradients = [], []
    for limits in ("no limits", "limits"):
        found = {
            kind: harness.alone("headbox_study.py", kind, limits) for kind in ("plain", "lanes", "xla", "gradient")
        }
        names = {"plain": "plain JAX under vmap", "lanes": "**`monte_carlo`**", "xla": "`monte_carlo` on XLA"}
        if limits == "no limits":
            found["one substep"] = harness.alone("headbox_study.py", "one substep", limits)
            names["one substep"] = "`monte_carlo`, `substeps=1`"
        if len(harness.CORES) > 1:
            found["two cores"] = harness.alone("headbox_study.py", "two cores", limits)
            names["two cores"] = f"`monte_carlo`, two cores ({found['two cores']['gain']:.2f}× one)"
        for kind, name in names.items():
            row = found[kind]
            figures = f"{row['step']:.2f}", f"{found['plain']['step'] / row['step']:.1f}×", f"{row['compile']:.1f} s"
            rows.append([limits, name, *figures, row["memory"], f"{row['error']:.0e}"])
        row = found["gradient"]
        gradients.append(
            [limits, f"{row['step']:.1f}", f"{row['ratio']:.1f}×", f"{row['compile']:.1f} s", row["memory"]]
        )
    harness.table("Headbox study", ["", "", "µs a step", "speed-up", "compile", "peak memory", "largest error"], rows)
    harness.table("Gradient", ["", "µs a step", "of the forward batch", "compile", "peak memory"], gradients)


if __name__ == "__main__":
    print(json.dumps(one_row(*sys.argv[1:]))) if len(sys.argv) > 1 else main()
