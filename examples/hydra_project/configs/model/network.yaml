_target_: digits_model.Classifier
width: 32
second_width: ${model.width}
dropout: 0.1
optimizer:
  _target_: torch.optim.Adam
  _partial_: true
  lr: 0.001
