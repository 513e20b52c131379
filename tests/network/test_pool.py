"""The store of cuts."""

from dataclasses import replace

import numpy as np

from torchrepair.network.cuts.cuts import Cuts
from torchrepair.network.cuts.pool import CutPool


def cuts_of(owner, normal):
    zeros = np.zeros(len(owner))
    return Cuts(np.array(owner), np.array(normal, float), zeros, zeros == 0, zeros)


def test_a_cut_replaces_only_the_parallel_cuts_of_its_own_input():
    pool = CutPool.of(cuts_of([1, 0, 1], [[1, 0], [1, 0], [0, 1]]))
    pool = replace(pool, multiplier=np.array([2.0, 3.0, 4.0]))
    pool = pool.updated(
        cuts_of([2, 1, 1], [[1, 0], [1, 1], [5, 0]]), np.ones((3, 2)), is_convex=True
    )
    assert pool.owner.tolist() == [0, 1, 2, 1, 1]
    assert pool.multiplier.tolist() == [3, 4, 0, 0, 2]


def test_only_a_binding_cut_of_a_convex_set_lasts():
    for is_convex, left in ((True, [0]), (False, [])):
        pool = replace(CutPool.of(cuts_of([0, 1], np.eye(2))), multiplier=np.array([1.0, 0.0]))
        for _ in range(3):
            pool = pool.aged().updated(Cuts.none(2), np.ones((2, 2)), is_convex=is_convex)
        assert pool.owner.tolist() == left
