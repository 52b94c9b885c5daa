"""The paper's experiments, against what an independent implementation of its equations gives."""

import numpy as np
import pytest
from helpers.common import assert_matches_reference

from jaxmpc.cli.main import main
from jaxmpc.examples.papers import lee_ricker
from jaxmpc.examples.papers.lee_ricker.claims import claims, errors, iae, response_time


@pytest.fixture(scope="module")
def results():
    return lee_ricker.run_experiments()


@pytest.mark.parametrize(
    ("experiment", "case"),
    [
        ("initial_error", "initial_error"),
        ("servo", "servo"),
        ("load", "load_step"),
        ("load_nlqdmc", "load_step_nlqdmc"),
        ("linear_blocked", "servo_linear_blocked"),
    ],
)
def test_reference_trajectories(results, experiment, case):
    assert_matches_reference(getattr(results, experiment), case)


def test_fig_2(results):
    assert np.max(np.abs(results.initial_error.x[60])) == pytest.approx(0.016, abs=5e-4)


def test_fig_3(results):
    run = results.servo
    assert response_time(run, "H2") == 1.75
    np.testing.assert_allclose([run["H2"].min(), run["N2"].min(), run["N2"].max()], [-1.077, -0.219, 0.126], atol=5e-4)


def test_linear_mpc(results):
    assert np.max(np.abs(results.linear_same_tuning.x[:15])) > 1e6
    assert results.linear_blocked["N2"].max() == pytest.approx(0.83, abs=5e-3)


def test_figs_5_and_6(results):
    # To one unit of the last digit that the reference prints: the first is 1.9246, on a trajectory that matches it.
    assert iae(results.load) == pytest.approx(1.93, abs=0.01)
    assert iae(results.load_nlqdmc) == pytest.approx(13.7, abs=0.05)


def test_figs_7_and_8(results):
    """The reference drew other plants, so its figures are matched to three standard errors of a difference."""
    one, three = (np.abs(errors(runs)[:, -1]) for runs in (results.one_disturbance, results.three_disturbances))

    def assert_share(flags, expected):
        assert len(flags) == 1000
        assert abs(np.mean(flags) - expected) <= 3 * np.sqrt(2 * expected * (1 - expected) / 1000)

    for offsets, median, high in zip(one.T, (0.20, 0.12), (0.60, 0.37), strict=True):
        assert_share(offsets < median, 0.5)
        assert_share(offsets < high, 0.95)
    assert_share(three.max(axis=1) < 0.01, 0.99)
    assert_share(one.max(axis=1) < 0.01, 0.002)


def test_the_differences_from_the_paper_are_reported(results):
    differing = [claim for claim in claims(results) if claim.agrees is False]
    assert [claim.where for claim in differing] == ["Fig. 3", "Fig. 5"]
    assert differing[0].found == "N2 falls to -0.219, then rises to +0.126"


def test_verdicts_follow_the_runs(results):
    swapped = results._replace(load_nlqdmc=results.load, three_disturbances=results.one_disturbance)
    assert {claim.where for claim in claims(swapped) if claim.agrees is False} >= {"Fig. 6", "Fig. 8"}


def test_command(results, tmp_path, capsys):
    main(["reproduce", "lee-ricker", "--out", str(tmp_path)])
    assert capsys.readouterr().out.count("DIFFERS") == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == [f"fig{k}.png" for k in range(2, 9)]
