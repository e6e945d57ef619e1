"""Networks for grey images of 28 × 28 pixels in ten classes, by name."""

from collections.abc import Callable

import torch
from torch import Tensor, nn


def mlp() -> nn.Module:
    """25,450 parameters."""
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 32), nn.ReLU(), nn.Linear(32, 10))


def cnn() -> nn.Module:
    """With BatchNorm, and small enough to train a thousand times on two cores: 5,434 parameters."""
    layers = nn.Sequential(
        *(nn.Conv2d(1, 8, 5, stride=2), nn.BatchNorm2d(8), nn.ReLU()),
        *(nn.Conv2d(8, 16, 3, stride=2), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(400, 10)),
    )
    for parameter in layers.parameters():
        if parameter.ndim == 4:  # Convolutions run a third faster in this layout.
            parameter.data = parameter.data.to(memory_format=torch.channels_last)
    return layers


def _convolution(before: int, after: int, size: int, stride: int = 1) -> nn.Module:
    convolution = nn.Conv2d(before, after, size, stride, padding=size // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(after))


class _Residual(nn.Module):
    """Two convolutions and a shortcut. Where the channels double, the image's side halves."""

    def __init__(self, before: int, after: int) -> None:
        super().__init__()
        stride = after // before
        self.path = nn.Sequential(
            _convolution(before, after, 3, stride), nn.ReLU(), _convolution(after, after, 3)
        )
        self.shortcut = nn.Identity() if stride == 1 else _convolution(before, after, 1, stride)

    def forward(self, images: Tensor) -> Tensor:
        return torch.relu(self.path(images) + self.shortcut(images))


def resnet_18() -> nn.Module:
    """He, Zhang, Ren and Sun (2016), with the first layer that is usual for small images."""
    widths = (64, 64, 64, 128, 128, 256, 256, 512, 512)
    return nn.Sequential(
        *(_convolution(1, 64, 3), nn.ReLU()),
        *map(_Residual, widths, widths[1:]),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(512, 10)),
    )


NETWORKS: dict[str, Callable[[], nn.Module]] = {"mlp": mlp, "cnn": cnn, "resnet-18": resnet_18}
