"""Tune a plain PyTorch loop that can be paused, with a stage before it and one after. Costs are measured.

python examples/torch_loop.py [seconds]
"""

import sys

import torch
from sklearn.datasets import load_digits
from torch import nn

from flowbo import Float, Int, Study, checkpoint, node, resume

EPOCHS, TRAINING = 30, 1200


@node(params={"noise": (0, 0.5)})
def augment(images, noise):
    torch.manual_seed(0)
    copies = images[:TRAINING].repeat(5, 1)
    return copies + noise * torch.randn_like(copies)


@node(steps=EPOCHS, params={"rate": Float(1e-4, 0.1, log=True), "width": Int(16, 256, log=True)})
def train(augment, images, labels, rate, width):
    done, last = resume()
    if last:
        model, optimiser = last.artifact
    else:
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(64, width), nn.ReLU(), nn.Linear(width, 10))
        optimiser = torch.optim.Adam(model.parameters(), rate)
    for epoch in range(done, EPOCHS):
        torch.manual_seed(epoch)  # An epoch is then the same whether or not the run was paused before it.
        for batch in torch.randperm(len(augment)).split(64):
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(augment[batch]), labels[batch % TRAINING]).backward()
            optimiser.step()
        logits = model(images[TRAINING:]).detach()
        loss = nn.functional.cross_entropy(logits, labels[TRAINING:])
        checkpoint(logits, {"loss": loss}, artifact=(model, optimiser))


@node(params={"temperature": Float(0.3, 5, log=True)})
def calibrate(train, labels, temperature):
    return nn.functional.cross_entropy(train / temperature, labels[TRAINING:])


if __name__ == "__main__":
    digits = load_digits()
    inputs = {"images": torch.tensor(digits.data / 16).float(), "labels": torch.tensor(digits.target)}
    study = Study([augment, train, calibrate], direction="minimize", path="runs/torch_loop", inputs=inputs)
    best = study.optimize(budget=float(sys.argv[1]) if len(sys.argv) > 1 else 30)
    if best is None:
        sys.exit("There is no result yet. Run it again with more seconds.")
    print(f"Best log loss: {best.value:.4f}, after {best.steps['train']} epochs")
    print(f"Best configuration: {best.params}")
    print(best.artifact("train")[0])
