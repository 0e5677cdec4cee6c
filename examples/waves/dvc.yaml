stages:
  record:
    cmd: python src/record.py
    deps: [src/record.py]
    params: [record]
    outs: [data/waves.npz]
  featurize:
    cmd: python src/featurize.py
    deps: [src/featurize.py, data/waves.npz]
    params: [featurize]
    outs: [data/features.npz]
  train:
    cmd: python src/train.py --penalty ${train.penalty} --power ${train.power}
    deps: [src/train.py, data/features.npz]
    outs: [model.npz, evaluation]
metrics:
  - evaluation/scores.json
