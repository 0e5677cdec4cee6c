"""Stages that classify scikit-learn's digits with added noise. The first 900 images are for training."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import log_softmax

from flowbo.pipeline.space import Array

TRAINING = 900


@cache
def data() -> tuple[Array, Array, Array, Array]:
    """The images, their labels, and the directions and phases of 300 random features."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    images = np.maximum(images / 16 + 0.25 * rng.normal(size=images.shape), 0)
    return images, labels, rng.normal(size=(64, 300)), rng.uniform(0, 6.283, 300)


def cleaned(blur: float, gamma: float) -> Array:
    return np.asarray(gaussian_filter(data()[0].reshape(-1, 8, 8) ** gamma, (0, blur, blur)).reshape(-1, 64))


def fourier_features(pixels: Array, width: float, whitening: float) -> Array:
    _, _, directions, phases = data()
    centred = pixels - pixels[:TRAINING].mean(0)
    variances, axes = np.linalg.eigh(centred[:TRAINING].T @ centred[:TRAINING] / TRAINING)
    whitened = centred @ (axes * (variances + 1e-6 * variances.max()) ** (-whitening / 2)) @ axes.T
    return np.asarray(np.cos(width * whitened / (8 * whitened.std()) @ directions + phases))


def class_scores(features: Array, ridge: float, training: int = TRAINING) -> Array:
    """Ridge regression on the first rows, applied to the rest."""
    known, targets = features[:training], np.eye(10)[data()[1][:training]] - 0.1
    weights = np.linalg.solve(known.T @ known + ridge * np.eye(known.shape[1]), known.T @ targets)
    return np.asarray(features[training:] @ weights)


def merit(scores: Array, temperature: float, first: int = TRAINING) -> float:
    """Minus the logarithm of the log loss, for scores of the images from `first` on."""
    labels = data()[1][first : first + len(scores)]
    return -float(np.log(-log_softmax(scores * temperature, 1)[np.arange(len(scores)), labels].mean()))
