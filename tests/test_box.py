import numpy as np
import pytest
import torch

import torchrepair as tr


def test_a_box_keeps_exact_copies_of_its_ends():
    lower, upper = np.array([0.1, 2]), torch.tensor([1.0, 2], dtype=torch.float64)
    box = tr.Box(lower, upper.requires_grad_())
    lower[0] = 5
    upper.data[0] = 7
    assert box.lower.tolist() == [0.1, 2] and box.upper.tolist() == [1, 2] and box.shape == (2,)
    assert tr.Box(0.1, 1).lower.item() == 0.1


@pytest.mark.parametrize(
    ("lower", "upper", "error", "words"),
    [
        ([0, 3], [1, 2], ValueError, r"lower\[1\] = 3.0 is above upper\[1\] = 2.0"),
        (1, 0, ValueError, "lower = 1.0 is above upper = 0.0"),
        ([0, 0], [1, np.inf], ValueError, r"upper\[1\] = inf is not finite"),
        ([[np.nan]], [[1]], ValueError, r"lower\[0, 0\] = nan is not finite"),
        ([0, 0], 1, ValueError, r"shape \(2,\), but upper has \(\)"),
        (None, 1, TypeError, "lower must be a number"),
        (0, "one", TypeError, "upper must be a number"),
        (0, 1j, TypeError, "upper is complex"),
    ],
)
def test_bad_ends_are_named(lower, upper, error, words):
    with pytest.raises(error, match=words):
        tr.Box(lower, upper)
