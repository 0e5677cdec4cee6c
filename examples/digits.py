"""Tune three scikit-learn stages on noisy handwritten digits. Stop it with Ctrl-C, and run it again to carry on.

python examples/digits.py [budget]
"""

import sys

import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits

from flowbo import Float, Int, Study, node

TRAINING = 900


# The costs say how dear each stage would be on a data set of real size. Only their ratios matter.
@node(cost=20, params={"blur": (0, 2), "gamma": Float(0.25, 4, log=True)})
def clean(images, blur, gamma):
    return gaussian_filter(images**gamma, sigma=(0, blur, blur)).reshape(len(images), -1)


@node(cost=4, params={"components": Int(4, 64, log=True), "width": Float(0.01, 10, log=True)})
def features(clean, components, width):
    sampler = RBFSampler(gamma=width / clean.var(axis=0).sum(), n_components=300, random_state=0)
    return make_pipeline(PCA(components, random_state=0), sampler).fit(clean[:TRAINING]).transform(clean)


@node(cost=1, params={"penalty": Float(1e-4, 10, log=True)})
def loss(features, labels, penalty):
    model = LogisticRegression(C=1 / penalty, max_iter=1000).fit(features[:TRAINING], labels[:TRAINING])
    return log_loss(labels[TRAINING:], model.predict_proba(features[TRAINING:]))


if __name__ == "__main__":
    # NumPy's and SciPy's thread pools fight over the cores in LogisticRegression, which makes it 7 times slower.
    threadpool_limits(1)
    digits = load_digits()
    noise = np.random.default_rng(0).normal(scale=0.25, size=digits.images.shape)
    inputs = {"images": np.maximum(digits.images / 16 + noise, 0), "labels": digits.target}
    study = Study([clean, features, loss], direction="minimize", path="runs/digits", inputs=inputs)
    try:
        best = study.optimize(budget=float(sys.argv[1]) if len(sys.argv) > 1 else 500)
    except KeyboardInterrupt:
        sys.exit(f"Stopped after {len(study.runs)} runs. Run it again to carry on.")

    print(f"Best log loss: {best.value:.4f}")
    print(f"Best configuration: {best.params}")
    print(f"Open {study.report('runs/digits.html')} in a browser.")
