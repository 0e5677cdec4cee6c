"""An ordinary training script, which knows nothing of flowbo: a small network on scikit-learn's digits."""

import argparse
import pickle
from pathlib import Path

from sklearn.datasets import load_digits
from sklearn.metrics import log_loss
from sklearn.neural_network import MLPClassifier

parser = argparse.ArgumentParser()
parser.add_argument("--out", type=Path, default=Path("model"))
parser.add_argument("--resume", type=Path)
parser.add_argument("--epochs", type=int, default=27)
parser.add_argument("--lr", type=float, default=1e-3)
parser.add_argument("--optimizer", choices=["adam", "sgd"], default="adam")
parser.add_argument("--momentum", type=float, default=0.9)
options = parser.parse_args()

images, labels = load_digits(return_X_y=True)
if options.resume:
    done, network = pickle.loads(options.resume.read_bytes())
else:
    settings = {"solver": options.optimizer, "learning_rate_init": options.lr, "momentum": options.momentum}
    done, network = 0, MLPClassifier((256,), batch_size=16, random_state=0, **settings)

options.out.mkdir(exist_ok=True)
for epoch in range(done + 1, options.epochs + 1):
    network.partial_fit(images[:1200] / 16, labels[:1200], classes=range(10))
    print(f"epoch {epoch} val_loss={log_loss(labels[1200:], network.predict_proba(images[1200:] / 16)):.4f}")
    (options.out / "last.pkl").write_bytes(pickle.dumps((epoch, network)))
