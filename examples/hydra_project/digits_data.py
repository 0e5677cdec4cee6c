import torch
from lightning import LightningDataModule
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset


class Digits(LightningDataModule):
    def __init__(self, batch_size):
        super().__init__()
        images, labels = load_digits(return_X_y=True)
        self.images, self.labels, self.batch_size = torch.tensor(images / 16).float(), torch.tensor(labels), batch_size

    def train_dataloader(self):
        return DataLoader(TensorDataset(self.images[:1200], self.labels[:1200]), self.batch_size, shuffle=True)

    def val_dataloader(self):
        return DataLoader(TensorDataset(self.images[1200:], self.labels[1200:]), 600)
