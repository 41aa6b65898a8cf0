"""Put a solver inside a network: a small CNN tells TV deconvolution where to smooth, pixel by pixel."""

import torch
from torch import nn

import deconv_torch as dt
from deconv_torch import datasets


class AdaptiveTV(nn.Module):
    def __init__(self):
        super().__init__()
        self.where = nn.Sequential(nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, 1, 3, padding=1))
        self.restore = dt.nn.TVDeconvolution(weight=0.03, iterations=15)

    def forward(self, image, psf):
        return self.restore(image, psf, weight_map=self.where(image).exp())


def patches(*names):
    """These photographs, cut into squares: (N, 1, 48, 48)."""
    files = datasets.photographs()
    photos = torch.stack([torch.from_numpy(datasets.load(files[name], size=240)) for name in names])
    return photos.unfold(2, 48, 48).unfold(3, 48, 48).reshape(-1, 1, 48, 48)


def capture(scenes):
    """Blurred, noisy images, and the sharp ones that they show."""
    blurred = dt.blur(scenes, psf, boundary="valid")
    return blurred + 0.02 * torch.randn_like(blurred), scenes[..., 4:-4, 4:-4]


@torch.no_grad()
def score():
    return -10 * nn.functional.mse_loss(network(unseen, psf), truth).log10().item()


torch.manual_seed(0)
psf = dt.psf.gaussian(1.5, size=9)
training = patches("astronaut", "camera", "coins")
unseen, truth = capture(patches("coffee", "chelsea"))

network = AdaptiveTV()
optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
before = score()
for _ in range(30):
    blurred, sharp = capture(training[torch.randint(len(training), (4,))])
    optimiser.zero_grad()
    nn.functional.mse_loss(network(blurred, psf), sharp).backward()
    optimiser.step()
after = score()
print(f"on unseen photographs: {before:.1f} dB -> {after:.1f} dB")
