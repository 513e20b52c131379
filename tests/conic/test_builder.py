import numpy as np
from support import cone_data

from torchrepair.conic.builder import Builder
from torchrepair.conic.data import ConeDims
from torchrepair.solvers import Settings, solve


def test_rows_are_sorted_by_cone_and_repeats_add_up():
    builder = Builder(2)
    x = builder.variables(2)
    ball = builder.rows(ConeDims(soc=(2,)), np.array([5.0, 0.0]))
    equation = builder.rows(ConeDims(zero=1), np.array([[1.0], [2.0]]))
    builder.add(ball[1:], x[:1], 1.0)
    builder.add(ball[1:], x[:1], 2.0)
    builder.add(equation, x, np.array([[1.0, 0.0], [4.0, 6.0]]))
    builder.at_most(x[1:], 7.0)
    builder.minimize(x, np.array([1.0, -1.0]))
    builder.minimize_quadratic(x[1:], x[1:], 8.0)
    data = builder.build()
    assert data.structure.dims == ConeDims(zero=1, nonneg=1, soc=(2,))
    assert builder.position.tolist() == [2, 3, 0, 1]
    assert data.structure.A.dense(data.A)[1].tolist() == [[-4, -6], [0, 1], [0, 0], [-3, 0]]
    assert data.b.tolist() == [[1, 7, 5, 0], [2, 7, 5, 0]] and data.c.tolist() == [[1, -1]] * 2
    assert data.structure.P.dense(data.P)[0].tolist() == [[0, 0], [0, 8]]


def test_elastic_variables_measure_the_violation_of_each_marked_block():
    builder = Builder(1)
    constants = np.array([-1.0, 2.0, -3.0, 7.0, 1.0, 3.0, 4.0])
    rows = builder.rows(ConeDims(zero=2, nonneg=2, soc=(3,)), constants)
    elastic = builder.elastic(rows, 1.0, where=constants != 7)
    found = solve(builder.build(), Settings())
    assert np.allclose(found.x[0, elastic], [1, 0, 0, 2, 3, 4], atol=1e-6)


def test_embedding_a_program_gives_it_back():
    data = cone_data([[1, 2], [0, 3]], [4, 5], [6, 7], ConeDims(1, 1), [[2, 1], [1, 2]])
    builder = Builder(1)
    builder.minimize_objective(data, builder.embed(data))
    assert np.array_equal(builder.build().values, data.values)
