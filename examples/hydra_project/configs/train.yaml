defaults:
  - _self_
  - data: digits
  - model: network

seed: 0
ckpt_path: null
paths:
  output_dir: ${hydra:runtime.output_dir}

callbacks:
  model_checkpoint:
    _target_: lightning.pytorch.callbacks.ModelCheckpoint
    dirpath: ${paths.output_dir}/checkpoints

trainer:
  _target_: lightning.Trainer
  default_root_dir: ${paths.output_dir}
  max_epochs: 9
  accelerator: cpu
  logger: false
  enable_progress_bar: false
  enable_model_summary: false

hydra:
  run:
    dir: logs/${now:%Y-%m-%d_%H-%M-%S}
