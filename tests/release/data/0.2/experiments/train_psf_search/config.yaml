format_version: 1
experiment: train_psf_search
output_dir: train_psf_search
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
  lr: 0.001
  betas:
  - 0.9
  - 0.99
  refresh: 20
steps: 100
batch: 4
