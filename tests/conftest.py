import matplotlib
import pytest
import torch
import torch._lazy.ts_backend

matplotlib.use("Agg")
torch.set_num_threads(1)  # the tests themselves run in parallel
torch._lazy.ts_backend.init()


@pytest.fixture(params=["moreau", "clarabel", "scs"])
def solver(request):
    if request.param == "moreau":
        pytest.importorskip("moreau")
    return request.param


@pytest.fixture(params=["lazy", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no GPU")
    return request.param
