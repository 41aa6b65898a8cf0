# @package _global_
defaults:
  - /optimizer: soap
  - _self_

experiment: train_psf_search
data:
  root: null  # sharp pictures; null takes the built-in photographs
  folders: ["."]  # under data.root
optimizer:
  lr: 1.0e-3
steps: 100  # a trial; useful weights take about 10000
batch: 4
