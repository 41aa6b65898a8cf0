format_version: 1
experiment: learn_weight
output_dir: learn_weight
seed: 0
device: cpu
data:
  root: null
  count: 1
  size: 32
psf: null
psf_size: 5
noise_level: 0.01
weight: 0.02
iterations: 5
smoothing: 0.0
gradient: unrolled
optimizer:
  _target_: torch.optim.Adam
  lr: 0.3
  betas:
  - 0.5
  - 0.9
steps: 2
grid:
  low: 0.0001
  high: 0.03
  count: 2
