import pytest
from support import cone_data

from torchrepair import solvers
from torchrepair.conic.data import ConeDims, Status


@pytest.mark.parametrize("name", solvers.BACK_ENDS)
def test_each_back_end_gives_the_same_point_and_multipliers(name):
    back_end = solvers.BACK_ENDS[name]
    if not back_end.installed:
        pytest.skip(f"{name} is not installed")
    data = cone_data([[1, 1], [-1, 0], [0, -1]], [3, -1, 0], [2, 1], ConeDims(1, 2))
    found = solvers.solve_with(back_end, data, solvers.Settings())
    assert [*found.x[0], *found.y[0]] == pytest.approx([1, 2, -1, 1, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("A", "b", "c"),
    [([[-1e-13]], [-1], [0]), ([[1e16]], [1], [0]), ([[1]], [1e21], [-1])],
    ids=["dropped", "refused", "taken for infinite"],
)
def test_highs_gives_no_verdict_on_an_lp_that_it_did_not_see_whole(A, b, c):
    data = cone_data(A, b, c, ConeDims(nonneg=1))
    found = solvers.solve_with(solvers.BACK_ENDS["highs"], data, solvers.Settings())
    assert found.status[0] == Status.FAILED


def test_a_back_end_is_offered_only_what_it_can_take():
    def order(dims, P=None, first=None):
        structure = cone_data([[1], [1]], [1, 1], [1], dims, P).structure
        return [each.name for each in solvers.back_ends(structure, first)]

    assert order(ConeDims(nonneg=2))[0] == "highs"
    assert order(ConeDims(nonneg=2), first="scs")[:2] == ["scs", "highs"]
    assert "highs" not in order(ConeDims(soc=(2,)), first="highs") + order(
        ConeDims(nonneg=2), [[1]]
    )
