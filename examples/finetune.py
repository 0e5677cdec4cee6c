"""Pretrain, fine-tune and calibrate a small torch model, with costs measured in seconds.

python examples/finetune.py [seconds]
"""

import sys
from datetime import timedelta

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

from flowbo import Float, Int, Output, Study, node

UNLABELLED, LABELLED, VALIDATION, TEST = slice(1200), slice(100), slice(1200, 1450), slice(1450, None)


def train(model, loss_of, rate, steps, decay=0.0):
    optimizer = torch.optim.AdamW(model.parameters(), rate, weight_decay=decay)
    for _ in range(steps):
        optimizer.zero_grad()
        loss_of().backward()
        optimizer.step()


@node(params={"width": [32, 64, 128], "noise": (0, 0.8), "steps": Int(50, 800, log=True)})
def pretrain(images, width, noise, steps):
    torch.manual_seed(0)
    encoder = nn.Sequential(nn.Linear(64, width), nn.GELU(), nn.Linear(width, width), nn.GELU())
    denoiser = nn.Sequential(encoder, nn.Linear(width, 64))
    clean = images[UNLABELLED]
    train(denoiser, lambda: mse_loss(denoiser(clean + noise * torch.randn_like(clean)), clean), 3e-3, steps)
    return encoder


@node(params={"rate": Float(1e-4, 3e-2, log=True), "dropout": (0, 0.7)})
def finetune(pretrain, images, labels, rate, dropout):
    torch.manual_seed(0)
    # This changes the encoder in place, which is safe: every run gets its own copy.
    model = nn.Sequential(nn.Dropout(dropout), pretrain, nn.LazyLinear(10))
    model(images[:1])
    train(model, lambda: cross_entropy(model(images[LABELLED]), labels[LABELLED]), rate, 200, decay=0.01)
    accuracy = (model.eval()(images[VALIDATION]).argmax(1) == labels[VALIDATION]).double().mean()
    return Output(model, metrics={"val_accuracy": accuracy})


@node(params={"temperature": Float(0.3, 10, log=True)})
def calibrate(finetune, images, labels, temperature):
    with torch.no_grad():
        return cross_entropy(finetune(images[TEST]) / temperature, labels[TEST])


if __name__ == "__main__":
    images, labels = load_digits(return_X_y=True)
    inputs = {"images": torch.tensor(images / 16, dtype=torch.float32), "labels": torch.tensor(labels)}
    study = Study([pretrain, finetune, calibrate], direction="minimize", path="runs/finetune", inputs=inputs)
    best = study.optimize(budget=timedelta(seconds=float(sys.argv[1]) if len(sys.argv) > 1 else 45))
    if best is None:
        sys.exit("The time ran out before the first result. Run it again with more seconds to carry on.")
    print(f"Best log loss: {best.value:.4f}")
    print(f"Best configuration: {best.params}")
    print(best.output("finetune"))
