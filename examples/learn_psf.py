"""Learn a motion blur's length and angle: find the PSF with which the solver best restores a known target."""

import torch

import deconv_torch as dt
from deconv_torch import datasets

torch.manual_seed(0)
scene = torch.from_numpy(datasets.load(datasets.photographs()["camera"], size=76))
sharp = scene[:, 6:-6, 6:-6]
blurred = dt.blur(scene, dt.psf.motion(7, angle=30, size=13), boundary="valid")
blurred += 0.005 * torch.randn_like(blurred)

psf = dt.nn.ParametricPSF("motion", size=13, length=4.0, angle=10.0)
layer = dt.nn.TVDeconvolution(weight=2e-3, iterations=20).requires_grad_(False)
optimiser = torch.optim.Adam(psf.parameters(), lr=0.04, betas=(0.7, 0.99))
for _ in range(40):
    optimiser.zero_grad()
    (layer(blurred, psf()) - sharp).square().mean().backward()
    optimiser.step()

length, angle = psf.values()["length"].item(), psf.values()["angle"].item()
print(f"length {length:.1f} px (truly 7), angle {angle:.0f}° (truly 30)")
