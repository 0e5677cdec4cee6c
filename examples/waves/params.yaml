record:
  count: 900
  noise: 1.5
featurize:
  kernels: 300
  length: 7
  dilation: 1
  smoothing: 0.5
  threshold: 0.0
train:
  penalty: 1.0
  power: 1.0
