# @package _global_
# A network that sets the weight of TV for each pixel.
model:
  kind: weight_map
  weight: 1.0  # times noise² / contrast
  smoothing: 0.0  # likewise
  width: 16
optimizer:
  lr: 5.0e-3
