format_version: 1
experiment: train_blind
output_dir: train_blind
seed: 0
device: cpu
resume: false
data:
  root: null
  blurred: null
  size: 128
  colour: false
  zoom: 1.0
  held_out: 2
  exclude: null
  sharpness: null
blur:
  kinds:
    shake: 1.0
    gaussian: 0.0
    disc: 0.0
    motion: 0.0
  sizes:
  - 11
  - 15
  psf: null
  mismatch: 0.0
noise:
  kind: gaussian
  levels:
  - 0.01
  - 0.01
  correlated: 0.0
model:
  _target_: deconv_torch.nn.BlindDeconvolution
  psf_size: 15
  iterations: 20
  restoring_iterations: 20
solver:
  name: admm
  iterations: 30
  step: null
gradient:
  name: unrolled
  steps: null
optimizer:
  _target_: torch.optim.Adam
  lr: 0.05
  betas:
  - 0.8
  - 0.99
trainer:
  steps: 60
  batch: 3
  warmup: 5
  decay: 0.7
  clip: 1.0
  precision: float32
  interval: 30
  examples: 32
  workers: 0
  tensorboard: true
camera: null
loss: null
validation: null
