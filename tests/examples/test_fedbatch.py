import numpy as np

import jaxmpc as jm
from jaxmpc.examples import fedbatch


def test_the_fed_batch_product_starts_at_zero_and_is_the_a_that_reacted():
    steady_feed = jm.FunctionController(fedbatch.model, lambda state, now, p: ([3.0, -1500.0], state))
    run = jm.simulate(steady_feed, fedbatch.model, fedbatch.scenario)
    moles = run["cA"] * run["V"]
    assert run["cA"][0] == 2.1 and run["nC"][0] == 0 and run["nC"][-1] > 2
    np.testing.assert_allclose(run["nC"], moles[0] - moles, atol=1e-6)
