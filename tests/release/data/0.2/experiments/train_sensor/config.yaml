format_version: 1
experiment: train_sensor
output_dir: train_sensor
seed: 0
device: cpu
data:
  root: null
  folders:
  - .
  exclude: null
  sharpness: null
optimizer:
  _target_: deconv_torch.training.SOAP
  lr: 0.003
  betas:
  - 0.9
  - 0.99
  refresh: 20
examples: 100
steps: 100
batch: 64
