format_version: 1
experiment: segmentation
output_dir: segmentation
seed: 0
device: cpu
parts:
- table
- study
data:
  root: null
  count: null
  height: 48
  width: 64
  validate: false
network:
  name: small
  channels: 24
  weights: null
layer:
  iterations: 40
  weight_per_iteration: 0.6
  contrast: 8.0
  gain: 6.0
  gradient: unrolled
  lr: 0.01
pretrain:
  steps: 1500
  batch: 5
  lr: 0.003
finetune:
  steps: 80
  batch: 5
  lr: 0.001
study:
  steps: 150
  batch: 1
  lr: 0.003
  count: 9
  iterations:
  - 1
  - 5
  - 15
  - 40
