# @package _global_
# The weight of TV.
model:
  kind: tv
  weight: 3.0  # times noise² / contrast
  smoothing: 0.0  # likewise
optimizer:
  lr: 0.1
