"""Tune the Hydra project in this folder, with no edit to its other files.

pip install "flowbo[lightning,sklearn]" hydra-core
python examples/hydra_project/tune.py [+budget=90]
python examples/hydra_project/train.py $(flowbo best runs/hydra --overrides)
"""

import logging

import hydra
from omegaconf import open_dict
from train import train

from flowbo import Config, Float, Study, node
from flowbo.integrations.lightning import StepCallback

RANGES = {"model.optimizer.lr": Float(1e-4, 0.1, log=True), "model.width": [32, 64, 128], "model.dropout": (0, 0.6)}


def fit(cfg):
    with open_dict(cfg):  # The stage's own copy.
        cfg.callbacks.flowbo = {"_target_": "flowbo.integrations.lightning.StepCallback", "monitor": "val/loss"}
        cfg.ckpt_path = StepCallback("val/loss").resume_from
    train(cfg)


@hydra.main(version_base="1.3", config_path="configs", config_name="train")
def main(cfg):
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    with open_dict(cfg):
        budget, epochs = cfg.pop("budget", 90), cfg.trainer.max_epochs
    # With final_only the best is a whole training, which train.py can repeat from the overrides.
    stage = node(cost=epochs, steps=epochs, final_only=True)(fit)
    inputs = {"cfg": Config(cfg, RANGES, ignore=["paths", "trainer.accelerator"])}
    best = Study([stage], direction="minimize", path="runs/hydra", inputs=inputs).optimize(budget)
    print(f"Best loss: {best.value:.4f}, with the model {best.config('cfg').model}")


if __name__ == "__main__":
    main()
