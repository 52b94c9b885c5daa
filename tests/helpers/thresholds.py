"""Steer the lane compiler in tests."""

import random

from jaxmpc.compiler.lanes import arrays, deferring, indexing, kernel, mapping, products


def lower_thresholds(monkeypatch, seed):
    """So that small programs take the paths of large ones."""
    pick = random.Random(seed).choice
    monkeypatch.setattr(kernel, "cached", lambda translate, *_: translate())  # its key knows nothing of these
    unrolled = pick([0, 4, 12, 40])
    monkeypatch.setattr(arrays, "MOST_UNROLLED", unrolled)
    monkeypatch.setattr(deferring, "_LEAST_SPLIT", 2)
    monkeypatch.setattr(mapping, "_LEAST_WORK", 0)
    monkeypatch.setattr(products, "_LEAST_TILED", pick([1, 1, 1000]))
    monkeypatch.setattr(products, "_LONGEST_ROW", pick([2, 7, 128]))
    monkeypatch.setattr(indexing, "_MOST_COMPARED", pick([0, 0, 16]))
    monkeypatch.setattr("jaxmpc.compiler.lanes.carry._LEAST_IN_PLACE", pick([1, 25]))
