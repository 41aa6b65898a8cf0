format_version: 1
experiment: train_prior
output_dir: psf
seed: 0
device: cpu
resume: false
data:
  root: null
  blurred: null
  size: 24
  colour: false
  zoom: 2.0
  held_out: 1
blur:
  kinds:
    shake: 0.0
    gaussian: 0.0
    disc: 0.0
    motion: 0.0
  sizes:
  - 5
  - 7
  psf: gaussian:1.0
  mismatch: 0.0
noise:
  kind: gaussian
  levels:
  - 0.002
  - 0.06
  correlated: 0.15
model:
  kind: psf
  weight: 3.0
  smoothing: 0.0
  start: gaussian:2.0
  size: 5
solver:
  name: admm
  iterations: 4
  step: null
gradient:
  name: unrolled
  steps: null
optimizer:
  _target_: deconv_torch.training.SOAP
  lr: 0.2
  betas:
  - 0.9
  - 0.99
  refresh: 20
trainer:
  steps: 5
  batch: 2
  warmup: 1
  decay: 0.7
  clip: 1.0
  precision: float32
  interval: 3
  examples: 1
  workers: 0
  tensorboard: false
