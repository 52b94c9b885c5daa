"""Optimal control over a scenario tree, by an interior-point method whose iterations cost the same for each node.

IPOPT and acados cannot be traced, so they can be neither batched nor differentiated with the loop around them.

    tree.py              the shape of the tree, and sweeps up and down it
    problem.py           the problem, its iterates and its solution
    rows.py              the limits of one edge, and their prices
    riccati.py           the linear-quadratic problem on a tree
    newton.py            the Newton step of the barrier problem
    line_search.py       how much of the step to take
    starting.py          first iterates, warm and cold
    reuse.py             when old derivatives and factors still serve
    active_set.py        whole steps from a warm start, which change many limits at once
    interior_point.py    the iteration
    restarts.py          what it tries when it stalls
    solve.py             the entry, and the derivative rule
"""

from jaxmpc.numerics.nlp.problem import FIRM, HARD, SOFT, Expansion, Guess, NLPSolution, TreeNLP
from jaxmpc.numerics.nlp.solve import columns, expand_exactly, solve_nlp
from jaxmpc.numerics.nlp.starting import shifted
from jaxmpc.numerics.nlp.tree import Tree, node_count, scenario_tree

__all__ = [
    "FIRM",
    "HARD",
    "SOFT",
    "Expansion",
    "Guess",
    "NLPSolution",
    "Tree",
    "TreeNLP",
    "columns",
    "expand_exactly",
    "node_count",
    "scenario_tree",
    "shifted",
    "solve_nlp",
]
