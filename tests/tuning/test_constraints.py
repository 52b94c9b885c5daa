"""Tuning to a requirement, on a problem whose answer is an order statistic."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers.common import lag

import jaxmpc as jm
from jaxmpc.tuning.constraints import share_to_spare

MODEL, STEP = lag(a=0.8, b=0.4), jm.Scenario(2, 1.0)
GAINS = np.random.default_rng(0).uniform(0.3, 0.5, 1200)
PLANTS = jm.perturb(MODEL, samples={"b": GAINS})


def controller(move_weight=1.0, **options):
    return jm.Controller(jm.FullState(MODEL), jm.LinearMPC(MODEL, 1, move_weight=move_weight, **options))


def first_move(tuned):
    """It minimizes (0.4 u − 1)² + w² u², and takes a plant to b u."""
    return 0.4 / (0.16 + tuned.values["move_weight"] ** 2)


def tune(limit=0.8, share=0.1, start=1.0, plants=PLANTS, tunables="move_weight", unit=1.0, **options):
    constraints = {"peak": (lambda run: unit * (run["x"] - limit), share)}
    return jm.tune(controller(start), plants, STEP, tunables, move_price=0, constraints=constraints, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"start": 0.05},
        {"unit": 1e-9},
        *(pytest.param({"derivatives": way}, marks=pytest.mark.slow) for way in ("forward", "reverse")),
    ],
    ids=["from inside", "from outside", "tiny units", "forward", "reverse"],
)
def test_the_cheapest_tuning_that_meets_a_constraint(options):
    tuned = tune(**options)
    spared = round(900 * share_to_spare(0.1, 900, 300))
    assert 0.995 < first_move(tuned) * np.sort(GAINS[:900])[-1 - spared] / 0.8 <= 1
    row, count = tuned.constraints.loc["peak"], np.sum(GAINS[900:] * first_move(tuned) > 0.8)
    interval = scipy.stats.binomtest(count, 300).proportion_ci()
    assert (row["count"], row["runs"], row["verdict"]) == (count, 300, "met") and count > 0
    assert (row["low"], row["high"]) == pytest.approx(interval)
    assert tuned.improved and "'peak' is met" in tuned.verdict
    assert (tuned.after.cost > tuned.before.cost) == ("start" in options)


@pytest.mark.parametrize(("allowed", "seen", "unseen"), [(0.1, 900, 300), (0.01, 6000, 2000), (0.05, 384, 128)])
def test_the_aim_is_confirmed_four_times_in_five(allowed, seen, unseen):
    random, spared = np.random.default_rng(1), round(seen * share_to_spare(allowed, seen, unseen))
    true_rates = np.sort(random.random((1000, seen)), axis=1)[:, spared]
    counts = random.binomial(unseen, true_rates)
    assert 0.77 < np.mean(scipy.stats.beta.ppf(0.975, counts + 1, unseen - counts) <= allowed) < 0.93


def test_a_constraint_that_cannot_be_met():
    with pytest.warns(UserWarning, match="does not meet its constraints.*'peak' could not be met"):
        tuned = tune(start=0.1, tunables=jm.Tunable("move_weight", bounds=(0.01, 0.2)))
    assert not tuned.improved and tuned.constraints.at["peak", "verdict"] == "broken"
    assert tuned.values["move_weight"] == pytest.approx(0.2)  # as near as it gets


def test_too_few_plants_to_tell():
    with pytest.warns(UserWarning, match="too few to tell whether 'peak' is met: 0 of 8 unseen.* about 368 unseen"):
        tuned = tune(share=0.01, plants=jm.perturb(MODEL, samples={"b": np.sort(GAINS[:32])[::-1]}))
    assert tuned.improved and tuned.constraints.at["peak", "verdict"] == "undecided"


def test_unseen_plants_that_differ_break_it():
    with pytest.warns(UserWarning, match="'peak' is broken, though it held on the plants tuned on"):
        assert not tune(validation=jm.perturb(MODEL, samples={"b": GAINS[:300] + 0.1})).improved


def test_a_failed_run_breaks_a_constraint():
    gains = np.where(np.arange(1200) % 100 == 0, np.nan, GAINS)
    tuned = tune(plants=PLANTS.with_params(PLANTS.params | {"b": gains}))
    assert tuned.constraints.at["peak", "count"] == 3 + np.sum(gains[900:] * first_move(tuned) > 0.8)


def test_two_constraints_over_two_scenarios():
    constraints = {"peak": (lambda run: run["x"] - 5, 0.1), "valve": (lambda run: run["u"][0] - 3, 0.1)}
    tuned = jm.tune(controller(), PLANTS, [STEP, jm.Scenario(2, 2.0)], move_price=0, constraints=constraints)
    assert 1.49 < first_move(tuned) <= 1.5 and list(tuned.constraints["verdict"]) == ["met", "met"]


def test_more_violations_are_warned_of_and_a_tuned_limit_is_a_back_off():
    limited = controller(y_max=0.8)
    with pytest.warns(UserWarning, match="limit violations more frequent, from 0 to") as caught:
        free = jm.tune(limited, PLANTS, STEP, move_price=0)
    count = int(free.studies()["after"].outcome.violated.sum())
    assert f"from 0 to {count} of" in str(caught[0].message) and count == np.sum(GAINS[900:] > 0.4 * (1 + 1e-5))
    held = jm.tune(free.controller, PLANTS, STEP, "y_max", move_price=0, constraints={"violated": 0.1})
    spared = round(900 * share_to_spare(0.1, 900, 300))
    assert held.values["y_max"] == pytest.approx(0.8 * 0.4 / np.sort(GAINS[:900])[-1 - spared], rel=0.005)
    assert held.improved and held.constraints.at["violated", "before"] == count / 300


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([0.01], "must be a dict"),
        ({"peak": 0.01}, "'peak' must be a function of a run and a share"),
        ({"peak": (lambda run: run.y.max() > 1, 0.01)}, "truth value"),
        ({"peak": (lambda run: jnp.max(run.y), 5)}, "between 0 and 1"),
        ({"peak": (lambda run: jnp.max(run.y), 0)}, "No sample can show"),
        ({"violated": 0.01}, "no output limit"),
    ],
)
def test_bad_constraints_name_their_cause(constraints, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.tune(controller(), PLANTS, STEP, constraints=constraints)
