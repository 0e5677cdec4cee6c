"""Pretrain a small torch model, fine-tune it with a transformers Trainer and calibrate it. Costs are seconds.

pip install "flowbo[transformers,sklearn]"
python examples/finetune.py [seconds]
"""

import sys
from datetime import timedelta

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from transformers import PrinterCallback, Trainer, TrainingArguments

from flowbo import Float, Int, Study, node, run_folder
from flowbo.integrations.transformers import StepCallback

UNLABELLED, LABELLED, VALIDATION, TEST = slice(1200), slice(100), slice(1200, 1450), slice(1450, None)


EPOCHS = 9


class Classifier(nn.Module):
    def __init__(self, encoder, width, dropout):
        super().__init__()
        self.layers = nn.Sequential(nn.Dropout(dropout), encoder, nn.Linear(width, 10))

    def forward(self, images, labels):
        return {"loss": cross_entropy(self.layers(images), labels)}


@node(params={"width": [32, 64, 128], "noise": (0, 0.8), "steps": Int(50, 800, log=True)})
def pretrain(images, width, noise, steps):
    torch.manual_seed(0)
    encoder = nn.Sequential(nn.Linear(64, width), nn.GELU(), nn.Linear(width, width), nn.GELU())
    denoiser = nn.Sequential(encoder, nn.Linear(width, 64))
    clean, optimizer = images[UNLABELLED], torch.optim.Adam(denoiser.parameters(), 3e-3)
    for _ in range(steps):
        optimizer.zero_grad()
        mse_loss(denoiser(clean + noise * torch.randn_like(clean)), clean).backward()
        optimizer.step()
    return encoder


# With final_only, the next stage gets what this one returns. Its earlier epochs only guide the search.
@node(steps=EPOCHS, final_only=True, params={"rate": Float(1e-3, 5e-2, log=True), "dropout": (0, 0.7)})
def finetune(pretrain, images, labels, width, rate, dropout):
    torch.manual_seed(0)
    # This changes the encoder in place, which is safe: every run gets its own copy.
    model, callback = Classifier(pretrain, width, dropout), StepCallback("eval_loss")
    rows = [{"images": image, "labels": label} for image, label in zip(images, labels, strict=True)]
    sizes = {"num_train_epochs": EPOCHS, "per_device_train_batch_size": 20, "per_device_eval_batch_size": 250}
    quiet = {"save_strategy": "no", "report_to": [], "disable_tqdm": True, "use_cpu": True}
    arguments = TrainingArguments(run_folder(), learning_rate=rate, eval_strategy="epoch", **sizes, **quiet)
    trainer = Trainer(model, arguments, None, rows[LABELLED], rows[VALIDATION], callbacks=[callback])
    trainer.remove_callback(PrinterCallback)
    trainer.train(resume_from_checkpoint=callback.resume_from)
    return model.layers.eval()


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
