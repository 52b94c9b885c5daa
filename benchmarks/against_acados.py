"""A batch and a single step against acados's real-time iteration, and one simulation against do-mpc's."""

import json
import sys
import time

import harness
import problems

ROUNDS = 3  # the machine has slow spells of many seconds, so the sides take turns and each keeps its quickest


def ours(name, moves=None):
    import jax
    import loops
    import numpy as np

    import jaxmpc as jm

    if name == "headbox":
        (controller, model, scenario), runs = loops.limited_headbox(), 8192
    else:
        (controller, model, scenario), runs = loops.chain(int(name), moves and int(moves)), 32
    plants = jm.perturb(model, jax.random.key(0), runs)
    seconds, compiling, study = harness.measure(lambda: jm.monte_carlo(controller, plants, scenario), 3)
    nominal = jm.monte_carlo(controller, jm.perturb(model, jax.random.key(0), 1, 0.0), scenario).replay(0)
    found = {"batch": 1e6 * seconds / runs / problems.STEPS, "compile": compiling, "failed": int(np.sum(~study.ok))}
    found |= {"x": nominal.x.tolist(), "u": nominal.u.tolist(), "memory": harness.peak_memory()}
    if name == "headbox":
        found["simulate"] = harness.measure(lambda: jm.simulate(controller, model, scenario), 200)[:2]
        found["step_compile"], times = harness.once(controller.compile)[0], []
        for _ in range(40):
            state = controller.init()
            for y in np.asarray(nominal.y):
                begun = time.perf_counter()
                _, state, _ = controller.step(state, y, setpoint={"H2": -1.0})
                times.append(1e6 * (time.perf_counter() - begun))
        found["step"] = [np.median(times), np.quantile(times, 0.99)]
    return found


def cost(name, loop):
    """Of the closed loop on the nominal plant, by the controllers' own weights."""
    import numpy as np

    x, u = np.array(loop["x"]), np.array(loop["u"])
    if name == "headbox":
        return np.sum(x[:, 3] ** 2 + (x[:, 1] + 1) ** 2) + 0.04 * np.sum(np.diff(u, axis=0, prepend=0) ** 2)
    return np.sum(x[:, problems.CHAINS[int(name)]] ** 2) + problems.CHAIN_INPUT_WEIGHT**2 * np.sum(u**2)


def one_round(name):
    found = harness.peer("acados", name)
    sides = {"acados": found[name] | {"version": found["version"]}, "jaxmpc": harness.alone("against_acados.py", name)}
    if name == "headbox":
        return sides | {"do-mpc": harness.alone("peers/run_do_mpc.py")}
    return sides | {"5 moves": harness.alone("against_acados.py", name, 5)}


def quickest(rounds, side, timing):
    return min((sides[side] for sides in rounds), key=lambda found: found[timing])


def main():
    harness.set_up()
    rows, results = [], {}
    for name, title in (("headbox", "headbox"), ("12", "12 states"), ("40", "40 states")):
        rounds = results[name] = [one_round(name) for _ in range(ROUNDS)]
        theirs, own = quickest(rounds, "acados", "solve"), quickest(rounds, "jaxmpc", "batch")
        assert not own["failed"] or name == "headbox"
        compared = f"{theirs['solve']:.1f}", "", f"{theirs['compile']:.1f} s", f"{theirs['memory']:.0f} MB"
        rows.append([title, f"acados, {theirs['settings']}", *compared, f"{cost(name, theirs):.4f}"])
        variants = {"**jaxmpc**": own}
        if name != "headbox":
            variants["jaxmpc, 5 moves"] = quickest(rounds, "5 moves", "batch")
        for label, row in variants.items():
            compared = f"{row['batch']:.3g}", f"{theirs['solve'] / row['batch']:.1f}×", f"{row['compile']:.1f} s"
            rows.append([title, label, *compared, row["memory"], f"{cost(name, row):.4f}"])
    header = ["", "", "µs a step", "speed-up", "compile", "peak memory", "closed-loop cost"]
    harness.table(f"A batch against acados {theirs['version']}", header, rows)

    rounds = results["headbox"]
    theirs, own = quickest(rounds, "acados", "python_median"), quickest(rounds, "jaxmpc", "step")
    rows = [
        [
            "acados: set, solve, get",
            f"{theirs['python_median']:.0f}",
            f"{theirs['python_99']:.0f}",
            f"{theirs['compile']:.1f} s",
        ],
        ["**`controller.step`**", *(f"{value:.0f}" for value in own["step"]), f"{own['step_compile']:.1f} s"],
    ]
    harness.table("One step from Python", ["", "median, µs", "99th percentile, µs", "compile"], rows)

    theirs, own = quickest(rounds, "do-mpc", "seconds"), quickest(rounds, "jaxmpc", "simulate")
    seconds, compiling = own["simulate"]
    rows = [
        [
            harness.versions("do-mpc"),
            f"{1e3 * theirs['seconds']:,.0f}",
            "",
            f"{theirs['compile']:.1f} s",
            theirs["memory"],
            f"{cost('headbox', theirs):.4f}",
        ],
        [
            "**`simulate`**",
            f"{1e3 * seconds:.2f}",
            f"{theirs['seconds'] / seconds:,.0f}×",
            f"{compiling:.1f} s",
            own["memory"],
            f"{cost('headbox', own):.4f}",
        ],
    ]
    harness.table("One closed loop", ["", "ms for 60 samples", *header[3:]], rows)


if __name__ == "__main__":
    print(json.dumps(ours(*sys.argv[1:]))) if len(sys.argv) > 1 else main()
