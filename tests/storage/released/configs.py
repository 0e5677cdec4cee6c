"""The pipelines behind format-2-configs, whose inputs later releases hash in other ways. They never change."""

from pathlib import Path

import datasets
from hydra.utils import instantiate
from omegaconf import OmegaConf

from flowbo import Study, node


@node(cost=1, params={"cfg.model.rate": (0, 1)})
def named(cfg):
    return instantiate(cfg.model).loss() + cfg.peak


@node(cost=1, params={"model.rate": (0, 1)}, inputs={"model": "cfg.model"})
def branched(model):
    return model.peak


@node(cost=1, params={"cut": range(9)})
def rows(texts, cut):
    return float(sum(len(text) > cut for text in texts["text"]))


def write_model(offset=0):
    Path("released_net.py").write_text(
        f"class Net:\n    def __init__(self, rate):\n        self.loss = lambda: rate + {offset}\n"
    )


def build(name, folder):
    model = {"_target_": "released_net.Net", "rate": 0.1}
    stage, inputs = {
        "named": (named, {"cfg": OmegaConf.create({"model": model, "peak": "${model.rate}"})}),
        "branched": (branched, {"cfg": OmegaConf.create({"model": {"rate": 0.1, "peak": "${model.rate}"}})}),
        "rows": (rows, {"texts": datasets.Dataset.from_dict({"text": ["one", "three", "eleven"]})}),
    }[name]
    return Study([stage], direction="minimize", path=Path(folder) / name, inputs=inputs)
