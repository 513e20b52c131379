"""`holdout=` and `risk=`, against the binomial distribution and fresh inputs."""

import re

import numpy as np
import pytest
import torch
from networks import Demand
from scipy.stats import binom
from torch import nn
from torch.utils.data import DataLoader

import torchrepair as tr


def repair(case, **options):
    arguments = case.network, case.inputs, case.problem, [case.demand]
    return tr.repair_model(*arguments, progress=False, **options)


def unsolvable(case, inputs):
    return int((case.excess(inputs) > 0).sum())


def test_the_bound_is_clopper_and_pearsons():
    case = Demand()
    assert repair(case).risk is None
    result = repair(case, measure="outputs", holdout=DataLoader(case.unseen, 64))
    result.apply()
    count = unsolvable(case, case.unseen)
    assert count and binom.cdf(count, 500, result.risk) == pytest.approx(0.01)
    assert f"Of 500 held-out inputs, {count} are not" in result.message


@pytest.mark.parametrize("measure", ["weights", "outputs"])
def test_a_risk_is_reached_with_its_confidence_divided_among_the_margins(measure):
    case = Demand((16,), nn.Tanh, 0.1, count=100)
    holdout = torch.randn(1000, 4, generator=torch.Generator().manual_seed(1))
    result = repair(case, measure=measure, holdout=holdout, risk=0.015)
    narrower = repair(case, measure=measure, margin=result.margin / 2)
    result.apply()
    assert result.margin > 0 and result.risk <= 0.015
    assert binom.cdf(unsolvable(case, holdout), 1000, result.risk) == pytest.approx(0.01 / 32)
    assert unsolvable(case, torch.randn(200_000, 4)) / 200_000 <= result.risk
    narrower.apply()
    assert binom.cdf(unsolvable(case, holdout), 1000, 0.015) > 0.01 / 32


def test_the_error_gives_a_number_of_inputs_that_is_just_enough():
    case = Demand((16,), nn.Tanh, count=100)
    case.network[-1].bias.data -= 10
    with pytest.raises(ValueError, match="no holdout") as error:
        repair(case, risk=0.02)
    needed = int(re.search(r"at least (\d+)", str(error.value))[1])
    with pytest.raises(ValueError, match=f"at least {needed} .* has {needed - 1}"):
        repair(case, risk=0.02, holdout=torch.randn(needed - 1, 4))
    result = repair(case, risk=0.02, holdout=torch.randn(needed, 4))
    assert result.status == "solvable" and 0.0199 < result.risk <= 0.02


def test_a_risk_that_no_margin_gives_is_a_failure():
    case = Demand((16,), nn.Tanh, count=100)
    holdout = torch.randn(200, 4)
    holdout[:50, 0] = 100

    def forward(model, batch):
        return model(batch) + 1e3 * (batch[:, :1] == 100)

    result = repair(case, holdout=holdout, risk=0.1, forward=forward)
    assert (result.status, result.risk) == ("failed", None) and "No margin gave" in result.message
    with pytest.raises(RuntimeError):
        result.apply()


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("risk=0 ", lambda z: {"risk": 0}),
        ("risk=1 ", lambda z: {"risk": 1}),
        ("risk=nan", lambda z: {"risk": np.nan}),
        ("holdout has rows of inputs", lambda z: {"holdout": z.clone()}),
        ("holdout has rows of inputs", lambda z: {"holdout": z[400:]}),
        ("holdout is empty", lambda z: {"holdout": z[:0]}),
        ("holdout is an iterator", lambda z: {"holdout": iter([z])}),
    ],
)
def test_bad_input(message, options):
    case = Demand()
    with pytest.raises((TypeError, ValueError), match=message):
        repair(case, **options(case.inputs))
