"""One training, as in the common Lightning templates. It knows nothing of flowbo."""

import hydra
from hydra.utils import instantiate
from lightning import seed_everything


def train(cfg):
    seed_everything(cfg.seed, verbose=False)
    trainer = instantiate(cfg.trainer, callbacks=[instantiate(item) for item in cfg.callbacks.values()])
    trainer.fit(instantiate(cfg.model), datamodule=instantiate(cfg.data), ckpt_path=cfg.ckpt_path)
    return trainer.callback_metrics["val/loss"].item()


@hydra.main(version_base="1.3", config_path="configs", config_name="train")
def main(cfg):
    print(train(cfg))


if __name__ == "__main__":
    main()
