format_version: 1
experiment: train_prior
output_dir: train_prior
seed: 0
device: cpu
resume: false
data:
  root: null
  blurred: null
  size: 96
  colour: false
  zoom: 2.0
  held_out: 2
blur:
  kinds:
    shake: 0.6
    gaussian: 0.2
    disc: 0.1
    motion: 0.1
  sizes:
  - 5
  - 27
  psf: null
  mismatch: 0.2
noise:
  kind: gaussian
  levels:
  - 0.002
  - 0.06
  correlated: 0.15
model:
  kind: stages
  stages: 5
  width: 32
solver:
  name: admm
  iterations: 10
  step: null
gradient:
  name: unrolled
  steps: null
optimizer:
  _target_: deconv_torch.training.SOAP
  lr: 0.0012
  betas:
  - 0.9
  - 0.99
  refresh: 20
trainer:
  steps: 60
  batch: 2
  warmup: 5
  decay: 0.7
  clip: 1.0
  precision: float32
  interval: 20
  examples: 8
  workers: 0
  tensorboard: true
