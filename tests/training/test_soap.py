import torch

from deconv_torch.training import SOAP


def final_loss(optimizer_type, steps):
    """Fit a linear map from inputs whose covariance is ill conditioned along no axis."""
    torch.manual_seed(0)
    inputs = torch.randn(200, 8) * torch.logspace(0, -2, 8) @ torch.linalg.qr(torch.randn(8, 8)).Q
    targets, weight = inputs @ torch.randn(8, 4), torch.zeros(8, 4, requires_grad=True)
    optimizer = optimizer_type([weight], lr=0.01, betas=(0.9, 0.9))
    for _ in range(steps):
        optimizer.zero_grad()
        loss = (inputs @ weight - targets).square().mean()
        loss.backward()
        optimizer.step()
    return loss.item()


def test_it_is_adam_until_the_first_refresh():
    torch.testing.assert_close(final_loss(SOAP, 15), final_loss(torch.optim.Adam, 15))


def test_it_beats_adam_on_correlated_inputs():
    assert final_loss(SOAP, 400) < 0.1 * final_loss(torch.optim.Adam, 400)
