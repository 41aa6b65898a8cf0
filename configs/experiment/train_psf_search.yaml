# @package _global_
defaults:
  - /optimizer: soap
  - _self_

experiment: train_psf_search
data:
  root: null  # sharp pictures; null takes the built-in photographs
  folders: ["."]  # under data.root
  exclude: null  # names of pictures to leave out
  sharpness: null  # a number keeps only the parts of pictures that are as sharp; see training.screening
optimizer:
  lr: 1.0e-3
steps: 100  # a trial; useful weights take about 10000
batch: 4
interval: null  # steps between rows in the log and checkpoints; null takes a thirtieth of the steps
resume: false  # go on from the checkpoint in output_dir, if there is one
