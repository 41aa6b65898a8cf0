"""Learn the TV weight from one sharp and blurred pair, by differentiating through the solver."""

import torch

import deconv_torch as dt
from deconv_torch import datasets

torch.manual_seed(0)
scene = torch.from_numpy(datasets.load(datasets.photographs()["camera"], size=72))
psf = dt.psf.gaussian(1.5, size=9)
sharp = scene[:, 4:-4, 4:-4]
blurred = dt.blur(scene, psf, boundary="valid") + 0.02 * torch.randn_like(sharp)

layer = dt.nn.TVDeconvolution(weight=0.1, iterations=30)  # far too strong
optimiser = dt.bilevel.IPiano(layer.parameters())


def closure():
    loss = (layer(blurred, psf) - sharp).square().mean().log()
    loss.backward()
    return loss


before = dt.metrics.psnr(layer(blurred, psf), sharp).item()
for _ in range(12):
    optimiser.step(closure)
after = dt.metrics.psnr(layer(blurred, psf), sharp).item()
print(f"weight 0.1 -> {layer.weight.item():.4f}, {before:.1f} dB -> {after:.1f} dB")
