"""The dear stage: how often, and how far, each recording's response to random kernels passes a threshold."""

import numpy as np
from settings import settings_of

settings, rng, data = settings_of("featurize"), np.random.default_rng(0), np.load("data/waves.npz")
waves, length, dilation = data["waves"], settings["length"], settings["dilation"]
spectra, frequencies = np.fft.rfft(waves), np.linspace(0, np.pi, waves.shape[1] // 2 + 1)
columns = []
for _ in range(settings["kernels"]):
    kernel = np.zeros(length * dilation)
    kernel[::dilation] = rng.normal(size=length)
    gains = np.fft.rfft(kernel, waves.shape[1]) * np.exp(-((frequencies * settings["smoothing"]) ** 2))
    responses = np.fft.irfft(spectra * gains)
    responses /= responses.std()
    columns += [(responses > settings["threshold"]).mean(1), responses.max(1)]
np.savez("data/features.npz", features=np.stack(columns, 1), labels=data["labels"])
