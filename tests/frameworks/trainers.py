"""Small trainings in Lightning and transformers, with all that a resumed one could get wrong.

They shuffle, drop out, and have momentum and a schedule. Each returns its trainer.
"""

import os
import random
from fractions import Fraction

import lightning
import numpy as np
import torch
import transformers
from torch import nn
from torch.utils.data import DataLoader, default_collate

from flowbo.integrations import lightning as for_lightning
from flowbo.integrations import transformers as for_transformers

X = torch.randn(64, 4, generator=torch.Generator().manual_seed(0))
Y = X[:, :1].sin() + X[:, 1:2] + X.roll(1, 0)[:, :1]
ROWS = [{"input_ids": x, "labels": y} for x, y in zip(X, Y, strict=True)]
SEEN, UNSEEN = ROWS[:32], ROWS[32:]


def augmented(rows):
    batch = default_collate(rows)
    return batch | {"input_ids": batch["input_ids"] + 0.1 * torch.rand(()) + 0.1 * random.random()}


class Net(nn.Module):
    """A `habit` is state that no checkpoint has."""

    def __init__(self, habit=None):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Dropout(0.2), nn.Linear(32, 1))
        self.habit, self.calls, self.rng = habit, 0, np.random.default_rng(0)

    def forward(self, input_ids, labels):
        noise = 0
        if self.training:
            self.calls += self.habit == "counts"
            noise = 0.1 * (random.random() + np.random.random() + self.calls)
            noise += self.rng.random() if self.habit == "draws" else 0
            if self.habit == "unfreezes" and random.random() < 0.2:
                self.layers[0].requires_grad_(not self.layers[0].weight.requires_grad)
        return {"loss": nn.functional.mse_loss(self.layers(input_ids + noise), labels)}

    def score(self):
        return self.eval()(X[32:], Y[32:])["loss"].item()


def module_of(package):
    class Module(Net, package.LightningModule):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["object"] = Fraction(1, 3)  # As save_hyperparameters does with a network that it was given.

        def training_step(self, batch):
            return self(**batch)["loss"]

        def validation_step(self, batch):
            self.log("val_loss", self(**batch)["loss"], batch_size=len(batch["input_ids"]))

        def configure_optimizers(self):
            optimizer = torch.optim.AdamW(self.parameters(), self.rate)
            plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.7, patience=0)
            schedule = {"scheduler": plateau, "monitor": "val_loss", "strict": False}
            if self.schedule == "plateau by step":
                schedule |= {"interval": "step", "frequency": 3}
            elif self.schedule:
                schedule = {
                    "scheduler": torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9),
                    "interval": self.schedule,
                }
            return {"optimizer": optimizer, "lr_scheduler": schedule}

    return Module


def with_lightning(
    rate, monitor="val_loss", callbacks=(), package=lightning, loader=None, schedule=None, habit=None, **settings
):
    package.seed_everything(0, verbose=False)
    model, callback = module_of(package)(habit), for_lightning.StepCallback(monitor)
    model.rate, model.schedule = rate, schedule
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    settings = {"max_epochs": 6, "enable_checkpointing": bool(callbacks), **quiet, **settings}
    trainer = package.Trainer(callbacks=[callback, *callbacks], **settings)
    loaders = DataLoader(SEEN, 8, shuffle=True, **(loader() if loader else {})), DataLoader(UNSEEN, 32)
    hooks = {"train_dataloader": lambda _: loaders[0], "val_dataloader": lambda _: loaders[1]}
    trainer.fit(model, type("Data", (package.LightningDataModule,), hooks)(), ckpt_path=callback.resume_from)
    return trainer


def with_transformers(rate, monitor="eval_loss", callbacks=(), collate=None, habit=None, folder="trainer", **settings):
    transformers.set_seed(0)
    callback = for_transformers.StepCallback(monitor)
    usual = {"num_train_epochs": 6, "eval_strategy": "epoch", "save_strategy": "no", "per_device_train_batch_size": 8}
    quiet = {"report_to": [], "disable_tqdm": True, "use_cpu": True, "logging_strategy": "no"}
    arguments = transformers.TrainingArguments(folder, learning_rate=rate, **usual | quiet | settings)
    trainer = transformers.Trainer(
        Net(habit), arguments, collate, train_dataset=SEEN, eval_dataset=UNSEEN, callbacks=[callback, *callbacks]
    )
    trainer.train(resume_from_checkpoint=callback.resume_from)
    return trainer


def score_of(checkpoint):
    from safetensors.torch import load_file

    is_folder, model = os.path.isdir(checkpoint), Net()
    model.load_state_dict(
        load_file(checkpoint / "model.safetensors")
        if is_folder
        else torch.load(checkpoint, weights_only=False)["state_dict"]
    )
    return model.score()
