"""What the judge of two commits calls worse."""

import math

import pytest
from judge import differences, report

RECORD = {
    "status": "repaired",
    "local": False,
    "cost": 2.0,
    "lower_bound": 1.0,
    "optimal": True,
    "irreducible": True,
    "region_proved": True,
    "conflict": 4,
    "gradients": {"x": [1.0, -2.0, 0.0]},
    "drift": 0.5,
    "solves": 3,
    "seconds": 0.1,
}


def kinds(change, **both):
    return {kind for kind, _ in differences(RECORD | both, RECORD | both | change)}


@pytest.mark.parametrize(
    "change",
    [
        {"status": "failed"},
        {"status": "unrepairable"},
        {"status": "raised ValueError"},
        {"optimal": False},
        {"irreducible": False},
        {"region_proved": False},
        {"cost": 2.01},
        {"cost": math.inf},
        {"cost": math.nan},
        {"lower_bound": 0.99},
        {"gradients": {"x": [1.0, -2.0, 0.1]}},
        {"gradients": {}},
        {"drift": 0.51},
    ],
    ids=str,
)
def test_worse(change):
    assert kinds(change) == {"worse"}


def test_equal_records_and_noise_are_not_listed():
    assert not kinds({})
    assert not kinds({}, cost=math.inf, lower_bound=math.inf, drift=math.nan)
    assert not kinds({"cost": 2.001, "gradients": {"x": [1, -2, 1e-5]}, "solves": 9, "seconds": 9})
    assert not kinds({"cost": 2.01}, local=True)


def test_a_gain_must_agree_with_the_old_proof():
    assert kinds({"cost": 1.5}) == {"better"}
    assert "worse" in kinds({"cost": 0.5})
    assert "worse" in kinds({"lower_bound": 3.0})


def test_one_element_of_a_batch_is_enough():
    batch = {"0": "repaired", "1": "solvable"}
    assert kinds({"status": batch | {"1": "failed"}}, status=batch) == {"worse"}
    assert kinds({"status": "raised ValueError"}, status=batch) == {"worse"}


def test_the_report_puts_worse_first_and_fails_only_for_it(capsys):
    old = {"group": {"a": RECORD, "b": RECORD}}
    changed = {"a": RECORD | {"conflict": 5, "drift": 0.1}}
    assert report(old, {"group": changed | {"b": RECORD | {"cost": 3.0}}}) == 1
    assert capsys.readouterr().out.startswith("worse   group: b: cost: 2 -> 3\n")
    assert report(old, {"group": changed | {"b": RECORD}}) == 0
    assert report(old, {"group": changed}) == 1
