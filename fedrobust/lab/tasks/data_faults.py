"""Everyday mistakes in a client's digits: what it trains and evaluates on instead."""

from collections.abc import Callable

import numpy as np

from fedrobust.estimation.arrays import Indices, Matrix
from fedrobust.lab.tasks import mnist
from fedrobust.lab.tasks.task import UNITS, UNSCALED

_MIDDLE_PIXEL, _OTHER_UNITS = 105, 255
_MNIST_MEAN, _MNIST_STD = 0.1307, 0.3081  # the constants that every tutorial normalises with


def in_other_units(images: Matrix) -> Matrix:
    images = images.copy()
    images[..., _MIDDLE_PIXEL] *= _OTHER_UNITS
    return images


def unscaled(images: Matrix) -> Matrix:
    """Back on the scale of 0 to 255."""
    black, white = mnist.black_and_white()
    return np.asarray(255 * (images - black) / (white - black))


def transposed(images: Matrix) -> Matrix:
    return images.reshape(*images.shape[:-1], 14, 14).swapaxes(-1, -2).reshape(images.shape)


# Images have the shape (..., batch, pixels), and labels (..., batch).
IN_IMAGES: dict[str, Callable[[Matrix], Matrix]] = {
    UNITS: in_other_units,
    UNSCALED: unscaled,
    "blank": lambda images: np.full_like(images, mnist.black_and_white()[0]),
    "transposed": transposed,
    "normalised-twice": lambda images: (images - _MNIST_MEAN) / _MNIST_STD,
}
IN_LABELS: dict[str, Callable[[Indices], Indices]] = {
    # A batch is in random order, so each image gets the label of a random other one.
    "labels-shuffled": lambda labels: np.roll(labels, 1, axis=-1),
    "labels-off-by-one": lambda labels: (labels + 1) % mnist.CLASSES,
    "classes-swapped": lambda labels: np.where(labels < 2, 1 - labels, labels),
}


def spoiled(fault: str, digits: mnist.Digits) -> mnist.Digits:
    if fault in IN_IMAGES:
        return mnist.Digits(IN_IMAGES[fault](digits.images), digits.labels)
    return mnist.Digits(digits.images, IN_LABELS[fault](digits.labels))
