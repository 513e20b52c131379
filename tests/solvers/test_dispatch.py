import pytest
from support import cone_data

from torchrepair import solvers
from torchrepair.core.cone_dims import ConeDims


@pytest.mark.parametrize("name", solvers.BACK_ENDS)
def test_each_back_end_gives_the_same_point_and_multipliers(name):
    back_end = solvers.BACK_ENDS[name]
    if not back_end.installed:
        pytest.skip(f"{name} is not installed")
    data = cone_data([[1, 1], [-1, 0], [0, -1]], [3, -1, 0], [2, 1], ConeDims(1, 2))
    found = solvers.solve_with(back_end, data, solvers.Settings())
    assert [*found.x[0], *found.y[0]] == pytest.approx([1, 2, -1, 1, 0], abs=1e-6)


def test_a_back_end_is_offered_only_what_it_can_take():
    def order(dims, P=None, first=None):
        structure = cone_data([[1], [1]], [1, 1], [1], dims, P).structure
        return [each.name for each in solvers.back_ends(structure, first)]

    assert order(ConeDims(nonneg=2))[0] == "highs"
    assert order(ConeDims(nonneg=2), first="scs")[:2] == ["scs", "highs"]
    assert "highs" not in order(ConeDims(soc=(2,)), first="highs") + order(
        ConeDims(nonneg=2), [[1]]
    )
