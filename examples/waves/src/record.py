"""Noisy recordings, each with one short burst. Its pitch, and whether that rises or falls, make four classes."""

from pathlib import Path

import numpy as np
from settings import settings_of

settings, rng = settings_of("record"), np.random.default_rng(0)
labels = rng.integers(4, size=(settings["count"], 1))
times = np.arange(256) - rng.uniform(60, 196, labels.shape)
pitch, glide = np.where(labels % 2, 0.36, 0.3), np.where(labels // 2, 0.003, -0.003)
bursts = 2 * np.exp(-((times / 35) ** 2)) * np.sin(pitch * times + glide * times**2 + rng.uniform(0, 7, labels.shape))
Path("data").mkdir(exist_ok=True)
np.savez("data/waves.npz", waves=bursts + settings["noise"] * rng.normal(size=times.shape), labels=labels.ravel())
