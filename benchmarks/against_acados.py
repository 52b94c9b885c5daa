"""A batch and a single step against acados's real-time iteration, and one simulation against do-mpc's."""

import json
import sys
import time

import harness
import problems

ROUNDS = 2  # the machine has slow spells of many seconds, so the sides take turns
TITLES = {"headbox": "headbox", "12": "12 states", "40": "40 states"}
ONCE, ALONG, COARSE = "linearized once", "along the plan", "one substep"
ACADOS, ACCURATE = "acados", "acados, where its quickest settings cost accuracy"
CLOSE = 1.005  # times the lowest closed-loop cost


def ours(name, how):
    import jax
    import loops
    import numpy as np

    import jaxmpc as jm

    if name == "headbox":
        (controller, model, scenario), runs = loops.limited_headbox(1 if how == COARSE else None), 8192
        setpoint = {"H2": -1.0}
    else:
        options = {"relinearize": "plan"} if how == ALONG else {}
        (controller, model, scenario), runs = loops.chain(int(name), **options), 64
        setpoint = np.zeros(len(model.outputs))
    plants = jm.perturb(model, jax.random.key(0), runs)
    seconds, compiling, study = harness.measure(lambda: jm.monte_carlo(controller, plants, scenario), 3)
    nominal = jm.monte_carlo(controller, jm.perturb(model, jax.random.key(0), 1, 0.0), scenario).replay(0)
    found = {"batch": 1e6 * seconds / runs / problems.STEPS, "compile": compiling, "failed": int(np.sum(~study.ok))}
    found |= {"x": nominal.x.tolist(), "u": nominal.u.tolist(), "memory": harness.peak_memory()}
    if name == "headbox":
        found["simulate"] = harness.measure(lambda: jm.simulate(controller, model, scenario), 200)[:2]
    found["step_compile"], found["steps"] = harness.once(controller.compile)[0], []
    for _ in range(40 if name == "headbox" else 5):
        state = controller.init()
        for y in np.asarray(nominal.y):
            begun = time.perf_counter()
            _, state, _ = controller.step(state, y, setpoint=setpoint)
            found["steps"].append(1e6 * (time.perf_counter() - begun))
    return found


def cost(name, loop):
    """Of the closed loop on the nominal plant, by the controllers' own weights."""
    import numpy as np

    x, u = np.array(loop["x"]), np.array(loop["u"])
    if name == "headbox":
        return np.sum(x[:, 3] ** 2 + (x[:, 1] + 1) ** 2) + 0.04 * np.sum(np.diff(u, axis=0, prepend=0) ** 2)
    return np.sum(x[:, problems.CHAINS[int(name)]] ** 2) + problems.CHAIN_INPUT_WEIGHT**2 * np.sum(u**2)


def best_settings(name, tried):
    """The quickest, and the quickest with an accurate closed loop if that is another."""
    tried = sorted(tried, key=lambda found: found["solve"])
    lowest = min(cost(name, found) for found in tried)
    accurate = next(found for found in tried if cost(name, found) <= CLOSE * lowest)
    return {ACADOS: tried[0]} | ({} if accurate is tried[0] else {ACCURATE: accurate})


def take_turns(name):
    """acados tries all its settings in the first round, and keeps the best."""
    rounds, chosen = [], {}
    for _ in range(ROUNDS):
        tried = harness.peer("acados", name, *(found["number"] for found in chosen.values()))
        chosen = dict(zip(chosen, tried, strict=True)) if chosen else best_settings(name, tried)
        sides = dict(chosen)
        for how in ONCE, COARSE if name == "headbox" else ALONG:
            sides[how] = harness.alone("against_acados.py", name, how)
            assert not sides[how]["failed"] or name == "headbox"
        rounds.append(sides | ({"do-mpc": harness.alone("peers/run_do_mpc.py")} if name == "headbox" else {}))
    return rounds


def quickest(rounds, side, timing):
    return min((sides[side] for sides in rounds), key=lambda found: found[timing])


def latencies(rounds, side):
    """The median and the 99th percentile of the steps of all rounds."""
    import numpy as np

    return np.quantile(np.concatenate([sides[side]["steps"] for sides in rounds]), [0.5, 0.99])


def main():
    harness.set_up()
    batches, steps, results = [], [], {}
    for name, title in TITLES.items():
        rounds = results[name] = take_turns(name)
        theirs, their_step = quickest(rounds, ACADOS, "solve"), latencies(rounds, ACADOS)
        for side in (side for side in (ACADOS, ACCURATE) if side in rounds[0]):
            peer = quickest(rounds, side, "solve")
            label = f"acados, {peer['settings']}"
            costs = f"{peer['compile']:.1f} s", peer["memory"], f"{cost(name, peer):.4f}"
            batches.append([title, label, f"{peer['solve']:.1f}", "", *costs])
            steps.append([title, label, *(f"{value:,.0f}" for value in latencies(rounds, side)), "", *costs])
        for how in (how for how in (ONCE, ALONG, COARSE) if how in rounds[0]):
            own, own_step = quickest(rounds, how, "batch"), latencies(rounds, how)
            costs = own["memory"], f"{cost(name, own):.4f}"
            compared = f"{own['batch']:.3g}", f"{theirs['solve'] / own['batch']:.1f}×", f"{own['compile']:.1f} s"
            batches.append([title, f"**jaxmpc**, {how}", *compared, *costs])
            compared = *(f"{value:,.0f}" for value in own_step), "{:.1f}×, {:.1f}×".format(*their_step / own_step)
            steps.append([title, f"**`controller.step`**, {how}", *compared, f"{own['step_compile']:.1f} s", *costs])
    header = ["", "", "µs a step", "speed-up", "compile", "peak memory", "closed-loop cost"]
    harness.table(f"A batch against acados {results['headbox'][0][ACADOS]['version']}", header, batches)
    harness.table("One step from Python", ["", "", "median, µs", "99th percentile, µs", *header[3:]], steps)

    rounds = results["headbox"]
    theirs, own = quickest(rounds, "do-mpc", "seconds"), quickest(rounds, ONCE, "simulate")
    seconds, compiling = own["simulate"]
    rows = [
        [
            f"{harness.versions('do-mpc')}, degree {theirs['degree']}",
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
