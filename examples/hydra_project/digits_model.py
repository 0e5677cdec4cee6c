from lightning import LightningModule
from torch import nn


class Classifier(LightningModule):
    def __init__(self, width, second_width, dropout, optimizer):
        super().__init__()
        hidden = nn.Linear(64, width), nn.ReLU(), nn.Dropout(dropout), nn.Linear(width, second_width), nn.ReLU()
        self.layers, self.make_optimizer = nn.Sequential(*hidden, nn.Linear(second_width, 10)), optimizer

    def training_step(self, batch):
        return nn.functional.cross_entropy(self.layers(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("val/loss", self.training_step(batch))

    def configure_optimizers(self):
        return self.make_optimizer(self.parameters())
