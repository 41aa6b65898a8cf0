"""The networks that score each label at each pixel, and the layer behind them."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from ...checks import one_of
from ...learned.files import fill, read_tensors
from ...nn import TVSegmentation
from ...psf import Positive
from ..base import require_positive
from .data import LABELS

_NAMES = ("small", "resnet18", "fcn_resnet50", "fcn_resnet101")
# The statistics of ImageNet, which torchvision's weights expect.
_MEAN, _DEVIATION = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


class SmallCNN(nn.Sequential):
    """The network of section 9.3: four 3 × 3 convolutions, two poolings, and an upsampling by four."""

    def __init__(self, channels: int) -> None:
        layers: list[nn.Module] = []
        for depth, before in enumerate((3, channels, channels, channels)):
            convolution = nn.Conv2d(before, channels, 3, padding=1)
            nn.init.kaiming_normal_(convolution.weight, nonlinearity="relu")
            # Pooling before the ReLU gives the same result as after it, for a quarter of the work.
            layers += [convolution, *([nn.MaxPool2d(3, 2, 1)] if depth < 2 else []), nn.ReLU()]
        # The pooled pixel i is centred on pixel 4i, and so is this bilinear kernel.
        upsample = nn.ConvTranspose2d(len(LABELS), len(LABELS), 7, 4, 3, 3, bias=False)
        tent = 1 - torch.arange(-3, 4).abs() / 4
        with torch.no_grad():
            upsample.weight.copy_(torch.eye(len(LABELS))[:, :, None, None] * tent.outer(tent))
        super().__init__(*layers, nn.Conv2d(channels, len(LABELS), 1), upsample)


class ResNetFCN(nn.Module):
    """The first three stages of a ResNet-18 and a small head, which scores every eighth pixel.

    The stem and the first stage are not trained, which halves the cost of a step.
    """

    def __init__(self, backbone: nn.Module) -> None:
        super().__init__()
        parts = dict(backbone.named_children())
        stem = (parts[name] for name in ("conv1", "bn1", "relu", "maxpool", "layer1"))
        self.stem = nn.Sequential(*stem).requires_grad_(False)
        self.fine, self.coarse = parts["layer2"], parts["layer3"]
        mix, classify = nn.Conv2d(128 + 256, 64, 1), nn.Conv2d(64, len(LABELS), 3, padding=1)
        self.head = nn.Sequential(mix, nn.ReLU(), classify)

    def forward(self, images: Tensor) -> Tensor:
        fine = self.fine(self.stem(images))
        coarse = interpolate(self.coarse(fine), fine.shape[2:], mode="bilinear")
        pooled = self.head(torch.cat([fine, coarse], 1))
        scores: Tensor = interpolate(pooled, images.shape[2:], mode="bilinear")
        return scores


class GlobalModel(nn.Module):
    """The TV layer, whose weight is the paper's scale, and a trainable ``gain`` on its probabilities.

    Loss (25) takes probabilities for logits. With no gain it rewards making them 0 or 1, which a network
    can do by inflating its scores until the boundary term has little effect.
    """

    def __init__(self, segmentation: TVSegmentation, gain: float | None) -> None:
        super().__init__()
        self.segmentation, self.gain = segmentation, None if gain is None else Positive(gain)

    def forward(self, scores: Tensor, images: Tensor) -> Tensor:
        probabilities: Tensor = self.segmentation(scores, images)
        return probabilities if self.gain is None else self.gain() * probabilities


@dataclass
class Layer:
    """The ``layer`` keys: where the global model's parameters start, and their learning rate."""

    iterations: int
    weight_per_iteration: float
    contrast: float
    gain: float | None
    gradient: str
    lr: float

    def __post_init__(self) -> None:
        require_positive(self, "iterations", "weight_per_iteration", "contrast", "gain", within="layer.")
        if not self.lr >= 0:
            raise ValueError(f"layer.lr must not be negative; got {self.lr}")
        one_of("layer.gradient", self.gradient, ("unrolled", "checkpointed"))

    def build(self) -> GlobalModel:
        """Each iteration adds scores / weight to the logits, so the weight grows with their number."""
        count, weight = self.iterations, self.weight_per_iteration * self.iterations
        layer = TVSegmentation(weight, contrast=self.contrast, iterations=count, gradient=self.gradient)
        return GlobalModel(layer, self.gain)


class Segmenter(nn.Module):
    """Images ``(B, 3, H, W)`` to scores ``(B, labels, H, W)``: a network's, or those of the layer on them."""

    def __init__(self, network: nn.Module, layer: GlobalModel | None = None) -> None:
        super().__init__()
        self.network, self.layer = network, layer

    def forward(self, images: Tensor) -> Tensor:
        mean, deviation = images.new_tensor((_MEAN, _DEVIATION))[:, :, None, None]
        output = self.network(((images - mean) / deviation).contiguous(memory_format=torch.channels_last))
        scores: Tensor = output["out"] if isinstance(output, dict) else output
        scores = scores[..., : images.shape[2], : images.shape[3]].contiguous()
        return scores if self.layer is None else self.layer(scores, images)


@dataclass
class Network:
    """The ``network`` keys: its name, the width of the small one, and a file of weights to start from."""

    name: str
    channels: int
    weights: str | None

    def __post_init__(self) -> None:
        require_positive(self, "channels", within="network.")
        one_of("network.name", self.name, _NAMES)
        if self.name == "small" and self.weights is not None:
            raise ValueError(f"network.weights needs network.name={' or '.join(_NAMES[1:])}")

    def build(self) -> nn.Module:
        """The network, with random weights or the user's. Nothing is downloaded."""
        if self.name == "small":
            return SmallCNN(self.channels)
        from torchvision.models import get_model

        head = {} if self.name == "resnet18" else {"weights_backbone": None, "num_classes": len(LABELS)}
        network: nn.Module = get_model(self.name, weights=None, **head)
        if self.weights is not None:
            path = Path(self.weights).expanduser()
            given = {key: x for key, x in _read_weights(path).items() if not key.startswith("aux_")}
            # A last layer for other labels is replaced by the fresh one.
            last = {key: x for key, x in network.state_dict().items() if key.startswith("classifier.4.")}
            given |= {key: x for key, x in last.items() if key in given and given[key].shape != x.shape}
            fill(network, given, path)
        return ResNetFCN(network) if self.name == "resnet18" else network


def _read_weights(path: Path) -> dict[str, Tensor]:
    """A state dictionary, read without running any code from its file."""
    if not path.is_file():
        raise ValueError(f"{path}: network.weights is not a file")
    if path.suffix.lower() == ".safetensors":
        return read_tensors(path)
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged pickle can raise almost anything
        raise ValueError(f"{path}: damaged, or holds objects other than tensors") from error
    named = isinstance(state, dict) and all(isinstance(key, str) for key in state)
    if not named or not all(isinstance(x, Tensor) for x in state.values()):
        raise ValueError(f"{path}: must hold a state_dict, from names to tensors")
    return dict(state)
