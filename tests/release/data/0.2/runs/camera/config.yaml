format_version: 1
experiment: train_prior
output_dir: camera
seed: 0
device: cpu
resume: false
data:
  root: null
  blurred: null
  size: 40
  colour: false
  zoom: 2.0
  held_out: 1
  exclude: null
  sharpness: null
blur:
  kinds:
    shake: 0.6
    gaussian: 0.2
    disc: 0.1
    motion: 0.1
  sizes:
  - 5
  - 7
  psf: null
  mismatch: 0.2
noise:
  kind: gaussian
  levels:
  - 0.002
  - 0.06
  correlated: 0.15
model:
  kind: camera
  channels: 1
  stages: 2
  width: 2
solver:
  name: admm
  iterations: 4
  step: null
gradient:
  name: unrolled
  steps: null
optimizer:
  _target_: deconv_torch.training.SOAP
  lr: 0.03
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
camera:
  share: 0.5
  photons:
  - 100.0
  - 20000.0
  lights:
  - 0.35
  - 0.12
  jpeg: 0.5
  masked: 0.05
loss: null
validation: null
