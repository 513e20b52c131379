"""A small training loop under a base optimizer, which other loops must agree with."""

import torch

import torchrepair as tr

DATA = torch.randn(12, 8, 3, generator=torch.Generator().manual_seed(0))  # 12 batches


def network():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))


def optimizer_of(model):
    base = torch.optim.Adam(model.parameters(), 0.05)
    return tr.ProxPenaltyOptimizer(model.parameters(), base=base)


def constrained_loss(model, optimizer, batch):
    """The task wants outputs of 1, and t* wants their sum under 0.3."""
    theta = model(batch).float()
    optimizer.constrain((theta.sum(1) - 0.3).relu().mean())
    return (theta - 1).square().mean()


def weights(model):
    assert model(DATA).sum(-1).mean() < 1  # Adam alone is near 2 by now
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach()


def trained(wrap=lambda model: model, data=DATA, parts=1, clip=None, scaler=None, autocast=False):
    model = network()
    optimizer, call = optimizer_of(model), wrap(model)
    scaler = scaler or torch.amp.GradScaler("cpu", enabled=False)
    for batch in data:
        optimizer.zero_grad()
        for part in batch.chunk(parts):
            with torch.autocast("cpu", enabled=autocast):
                loss = constrained_loss(call, optimizer, part) / parts
            scaler.scale(loss).backward()
        if clip:
            scaler.unscale_(optimizer)
            torch.nn.utils.clip_grad_norm_(model.parameters(), clip)
        scaler.step(optimizer)
        scaler.update()
    return weights(model)


def assert_same(found, expected, atol=1e-4):
    torch.testing.assert_close(found, expected, atol=atol, rtol=0)
