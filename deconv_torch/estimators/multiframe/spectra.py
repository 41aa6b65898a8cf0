"""PSFs from the frames' spectra. The lower level is quadratic, so each frequency has its own closed form."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...autodiff.implicit import minimiser
from ...backend.internals import tracked
from ...bilevel.projected_gradient import Descent
from ...bilevel.quasi_newton import quasi_newton
from ...measure.likelihood import tapered_spectrum, whittle
from ...measure.noise import noise_level
from ...measure.regions import richest
from ...measure.registration import FADE, displacement, nudged, translated
from ...measure.scene import describe
from ...operators import Gradient
from ...operators.base import total
from ...operators.fourier import power, transfer
from ...progress import Report
from ...psf import gaussian
from ...psf.resampling import pruned


class Tuning(NamedTuple):
    """Set by hand on generated frames of eight standard test images, Cameraman among them."""

    fall: float = 1.3  # the scene's amplitude falls like 1/frequency to this power
    pixels: int = 2**21  # of all frames' crops together
    sides: tuple[int, int] = (256, 512)  # the least and the greatest of a crop
    roughness: float = 10.0  # the weight of Σ|∇√psf|² for a free-form PSF, in nats
    anchor: float = 1500.0  # and that of ‖√psf − √start‖²
    # Free PSFs would soak up the scene's own softness as a halo. These two err toward sharp PSFs instead.
    scene_discount: float = 1.0  # the scene is taken to be weaker by e to this power
    faint: float = 0.1  # the share of the PSF's peak below which it is pruned


TUNING = Tuning()


class Spectra:
    """Scores PSFs ``(F, 1, h, w)`` against frames ``(F, 1, H, W)`` that are aligned to about a pixel.

    With frames Zᵢ, transfer functions Hᵢ and the prior's precision P, the joint restoration is
    X = Σ conj(Hᵢ) Zᵢ / D, where D = Σ |Hᵢ|² + P. A taper stands in for the boundary.

    - ``"prediction"`` is the error of predicting each frame from the joint restoration of the others,
      Σ |Zᵢ − Hᵢ X|² / (1 − |Hᵢ|²/D)².
    - ``"likelihood"`` is the frames' negative log-likelihood with X integrated out, which also weighs
      how well the scene fits its prior.
    """

    def __init__(self, frames: Tensor, size: Sequence[int], objective: str) -> None:
        side = min(max(math.isqrt(TUNING.pixels // len(frames)), TUNING.sides[0]), TUNING.sides[1])
        frames = frames[richest(frames, None, side)].double()
        self.size, self.objective, self.grid = tuple(size), objective, frames.shape[2:]
        self.width = max(min(size) / 9, 0.7)
        guess = gaussian(self.width, size=self.size).to(frames)[None, None]
        scene, laplacian = describe(frames, guess, noise_level(frames)), Gradient().gram(frames)
        self.count = len(frames)
        # The lowest frequencies hold the taper's leakage and uneven lighting.
        self.used = (laplacian > (2 * math.pi / min(self.grid)) ** 2).flatten().nonzero()[:, 0]
        unit = scene.noise.square().mean().sqrt().clamp_min(1e-12)
        self.frames = self._pick(tapered_spectrum(frames, FADE)) / unit
        self.energy = power(self.frames).sum(0)
        self.shape = self._pick(laplacian) ** TUNING.fall
        self.level = scene.wiener_weight.detach().mean().clamp_min(1e-12).log()

    def __call__(self, psfs: Tensor, objective: str | None = None, level: Tensor | None = None) -> Tensor:
        response = self._pick(transfer(psfs, self.grid))
        gains, precision = power(response), (self.level if level is None else level).exp() * self.shape
        joint, sides = gains.sum(0) + precision, (response.conj() * self.frames).sum(0)
        if (objective or self.objective) == "likelihood":
            coadded = power(sides) / (gains.sum(0) + 1e-12)  # all that the frames hold beside it is noise
            return (self.energy - coadded + whittle(coadded, joint / precision)).sum()
        return (power(self.frames - response * (sides / joint)) / (1 - gains / joint).square()).sum()

    def _pick(self, spectrum: Tensor) -> Tensor:
        return spectrum.flatten(1).index_select(1, self.used)


class Gaussians(NamedTuple):
    """The descent to centred PSFs, their ``(F, 3)`` widths and angles, and their ``(F, 2)`` shifts."""

    descent: Descent
    values: Tensor
    shifts: Tensor


def fit_gaussians(
    score: Spectra, taped: Spectra | None, *, register: bool, iterations: int, report: Report | None
) -> Gaussians:
    """Fit a Gaussian to each frame and, if asked, its shift from the first. It also sets the score's level.

    The unknown is the logarithm of the covariance, which unlike an angle is well defined for a round PSF.
    The results carry their derivatives in the frames of ``taped``, the same score on autograd's tape.
    """
    like, count = score.energy, score.count
    places = torch.cartesian_prod(*(torch.arange(k).to(like) - k // 2 for k in score.size))
    basis = like.new_tensor([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]])

    def matrices(unknowns: Tensor) -> Tensor:
        return torch.einsum("fk,kij->fij", unknowns[: 3 * count].view(count, 3).clamp(-6, 8), basis)

    def moves(unknowns: Tensor) -> Tensor:
        return unknowns[3 * count : 5 * count].view(count, 2)

    def psfs(unknowns: Tensor) -> Tensor:
        distances = ((places @ torch.matrix_exp(-matrices(unknowns))) * places).sum(2)
        return (-distances / 2).softmax(1).view(-1, 1, *score.size)

    def objective(on: Spectra, name: str, level: Tensor | None, unknowns: Tensor) -> Tensor:
        shifts = moves(unknowns) - moves(unknowns).mean(0)
        moved = nudged(psfs(unknowns), shifts) if register else psfs(unknowns)
        return on(moved, name, unknowns[-1] if level is None else level)

    def minimise(
        name: str, start: Tensor, level: Tensor | None, watch: Report | None
    ) -> tuple[Descent, Tensor]:
        point, fixed = start.detach().clone().requires_grad_(), None if level is None else level.detach()
        function = partial(objective, score, name, fixed, point)
        descent = quasi_newton(function, [point], iterations=iterations, progress=watch)
        found = descent.parameters
        return descent, found if taped is None else minimiser(partial(objective, taped, name, level), found)

    # Only the likelihood can set the prior's level. Prediction would trade it against the shared blur.
    shape = like.new_tensor([2 * math.log(score.width), 0, 0]).repeat(count)
    first = torch.cat([shape, like.new_zeros(2 * count), score.level[None]])
    descent, found = minimise("likelihood", first, None, report)
    score.level = found[-1].detach()
    if score.objective != "likelihood":
        descent, found = minimise(score.objective, found[:-1], found[-1], None)
    values, axes = torch.linalg.eigh(matrices(found.detach()))
    angle = torch.atan2(-axes[:, 0, 1], axes[:, 1, 1]).rad2deg()
    widths = torch.cat([(values.flip(1) / 2).exp(), (angle[:, None] + 90) % 180 - 90], 1)
    return Gaussians(descent._replace(parameters=psfs(found)), widths, moves(found) - moves(found)[0])


def fit_free_form(score: Spectra, start: Tensor, *, iterations: int, report: Report | None) -> Descent:
    """Free every entry of the PSFs ``start``. The unknown is their square root, which keeps them positive.

    A pull toward the start keeps noise out of their background, and fixes the blur and shift that they share.
    """
    score.level = score.level.detach() + TUNING.scene_discount
    anchor = start.relu().sqrt()
    root = (start.relu() + 0.02 / start[0].numel()).sqrt().requires_grad_()

    def objective() -> Tensor:
        unit = root / root.square().sum((2, 3), keepdim=True).sqrt()
        roughness = TUNING.roughness * total(c.square().sum() for c in Gradient()(unit))
        return score(unit.square()) + roughness + TUNING.anchor * (unit - anchor).square().sum()

    descent = quasi_newton(objective, [root], iterations=iterations, tolerance=1e-5, progress=report)
    return descent._replace(parameters=pruned(root.detach().square(), TUNING.faint))


def locate(
    frames: Tensor,
    size: Sequence[int],
    objective: str,
    register: bool,
    iterations: int,
    report: Report | None,
) -> tuple[Spectra, Tensor, Gaussians]:
    """Align the frames to whole pixels ``(F, 2)``, and fit a Gaussian and the rest of the shift to each."""
    whole = frames.new_zeros(len(frames), 2, dtype=torch.int64)
    if register:
        whole = displacement(frames, translated(frames, -displacement(frames, frames[:1]))[0].mean(0, True))
        whole = whole - whole[0]
    for last in False, True:
        (top, left), (bottom, right) = (-whole.amin(0)).tolist(), whole.amax(0).tolist()
        height, width = frames.shape[2:]
        overlap = translated(frames, -whole)[0][..., top : height - bottom, left : width - right]
        if min(overlap.shape[2:]) < 8 or min(height - bottom, width - right) < 8:
            raise ValueError(
                "the frames barely overlap once registered; if they are in line, pass register=False"
            )
        score = Spectra(overlap.detach(), size, objective)
        taped = Spectra(overlap, size, objective) if tracked(overlap) else None
        found = fit_gaussians(score, taped, register=register, iterations=iterations, report=report)
        if last or found.shifts.abs().max() < 1.5:
            break
        whole = whole + found.shifts.detach().round().long()
    return score, whole, found
