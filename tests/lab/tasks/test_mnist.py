import math

import numpy as np
import pytest
from scipy.special import log_softmax

from fedrobust.lab.tasks import mnist


def test_the_gradient_matches_finite_differences():
    train, _ = mnist.load_mnist()
    rng = np.random.default_rng(0)
    images, labels = train.images[::500].astype(float), train.labels[::500]
    start = mnist.initial_parameters(rng).astype(float)
    step = 1e-7 * rng.standard_normal(len(start))

    def loss(parameters):
        w, b, v, c = mnist.unflatten(parameters)
        logits = np.maximum(images @ w + b, 0) @ v + c
        return -log_softmax(logits, axis=1)[range(len(labels)), labels].mean()

    change = (loss(start + step) - loss(start - step)) / 2
    assert mnist.gradient(start, images, labels) @ step == pytest.approx(change, rel=1e-4)


def test_test_digits_are_balanced_and_held_out():
    train, test = mnist.load_mnist()
    assert np.bincount(test.labels).tolist() == [100] * 10
    assert not {image.tobytes() for image in train.images} & {x.tobytes() for x in test.images}


@pytest.mark.parametrize("concentration", [0.1, 1.0, math.inf])
def test_label_mixes_have_the_dirichlet_variance(concentration):
    labels = np.arange(200_000) % 10
    shards = mnist.dirichlet_split(labels, 200, concentration, np.random.default_rng(0))
    mixes = [np.bincount(labels[shard], minlength=10) / len(shard) for shard in shards]
    assert np.var(mixes) == pytest.approx(0.09 / (10 * concentration + 1), rel=0.15, abs=2e-4)
