import io
from xml.etree import ElementTree

import cvxpy as cp
import known
import numpy as np
import pytest
import spacecraft

import torchrepair as tr

NAME = r"<b>$\bad{$ & co</b>"


def test_a_repair_lists_names_values_and_shares():
    lines = str(tr.repair(*spacecraft.landing(), spacecraft.metric())).splitlines()
    assert lines[2].split() == ["fuel", "200", "286.416", "+86.42", "63.3%"]
    assert lines[3].split() == ["mass", "12", "9", "-3", "36.7%"]


def test_reports_of_large_models_fit_on_a_screen():
    x, low = cp.Variable(300), cp.Parameter(300, name="long name " * 30, value=np.arange(300.0) + 2)
    result = tr.repair(cp.Problem(cp.Minimize(0), [x >= low, x <= 1]))
    assert "and 288 more" in str(result)
    chain = cp.Problem(
        cp.Minimize(0),
        [x[0] >= 1, x[299] <= 0, x[41:] >= x[40:-1], *(x[k + 1] >= x[k] for k in range(40))],
    )
    for report in (
        result,
        tr.diagnose(chain),
        tr.diagnose(cp.Problem(cp.Minimize(x[0]), [x[1:] == x[:-1]])),
    ):
        lines = str(report).splitlines()
        assert 5 < len(lines) <= 24 and max(map(len, lines)) <= 100


def test_a_failure_says_what_to_try():
    problem, parameters = known.both_at_once()
    assert "Try more parameters" in str(tr.repair(problem, parameters[:1]))


@pytest.mark.parametrize("method", ["auto", "penalty"])
def test_names_stay_text(method):
    x, low = cp.Variable(), cp.Parameter(name=NAME, value=2.0)
    problem = cp.Problem(cp.Minimize(0), [(x >= low).set_label(NAME), x <= 1])
    result = tr.repair(problem, method=method)
    for report in (result, tr.diagnose(problem)):
        page = ElementTree.fromstring(report._repr_html_())
        assert NAME in ["".join(cell.itertext()) for cell in page.iter("td")]
        assert not list(page.iter("b")) and "$" not in report._repr_html_()
    figure = result.plot()
    figure.savefig(io.BytesIO())  # it would raise if the name were read as a formula
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == [NAME]
    assert len(figure.axes) == (4 if method == "penalty" else 1)


def test_a_failure_can_be_plotted():
    problem, parameters = known.both_at_once()
    assert "unrepairable" in tr.repair(problem, parameters[:1]).plot().get_suptitle()
