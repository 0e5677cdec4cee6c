"""A PyTorch pipeline with measured costs: augment noisy digits, train a network, and calibrate it.

Its score is minus the log of the log loss, and its budget is in seconds.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import ndimage

from flowbo.benchmarks.problems import images
from flowbo.benchmarks.problems.problem import Instance, Problem
from flowbo.pipeline.nodes import node
from flowbo.pipeline.parameters import Float
from flowbo.pipeline.space import Array
from flowbo.runners.checkpoints import checkpoint, resume

_EPOCHS, _COPIES, _BATCH = 40, 8, 128
_TRAINING = {
    "rate": Float(1e-5, 0.3, log=True),
    "decay": Float(1e-5, 3, log=True),
    "dropout": (0, 0.8),
    "width": Float(16, 256, log=True),
}


@node(params={"shift": (0, 1.5), "turn": (0, 40), "noise": (0, 0.6)}, version="1")
def augment(shift: float, turn: float, noise: float) -> Array:
    rng, copies = np.random.default_rng(0), []
    for image in np.tile(images.data()[0][: images.TRAINING], (_COPIES, 1)).reshape(-1, 8, 8):
        angle = np.radians(rng.uniform(-turn, turn))
        matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        offset = 3.5 - matrix @ np.full(2, 3.5) + rng.uniform(-shift, shift, 2)
        copies.append(ndimage.affine_transform(image, matrix, offset, order=1).ravel())
    return (np.array(copies) + rng.normal(0, noise, (len(copies), 64))).astype(np.float32)


@node(params=_TRAINING, steps=_EPOCHS, version="1")
def train(augment: Array, rate: float, decay: float, dropout: float, width: float) -> None:
    import torch
    from torch import nn

    pixels, labels = (torch.tensor(part) for part in images.data()[:2])
    inputs, targets, size = torch.tensor(augment), labels[: images.TRAINING].repeat(_COPIES), round(width)
    done, last = resume()
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(64, size), nn.ReLU(), nn.Dropout(dropout), nn.Linear(size, size), nn.ReLU(), nn.Linear(size, 10)
    )
    state: Any = last.artifact if last else (model, torch.optim.AdamW(model.parameters(), rate, weight_decay=decay))
    model, optimiser = state
    for epoch in range(done, _EPOCHS):
        torch.manual_seed(epoch)
        model.train()
        for batch in torch.randperm(len(inputs)).split(_BATCH):
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(inputs[batch]), targets[batch]).backward()
            optimiser.step()
        scores = model.eval()(pixels[images.TRAINING :].float()).detach().double().numpy()
        checkpoint(scores, {"merit": images.merit(scores, 1)}, artifact=state)


@node(params={"temperature": Float(0.2, 5, log=True)}, version="1")
def calibrate(train: Array, temperature: float) -> float:
    return images.merit(train, temperature)


PROBLEMS = [Problem("network", lambda *_: Instance([augment, train, calibrate]), (), 30, "timed")]
