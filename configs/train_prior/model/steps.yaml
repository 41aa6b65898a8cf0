# @package _global_
# The weight of TV and a step for each of a few iterations.
model:
  kind: tv
  weight: 1.0  # times noise² / contrast
  smoothing: 0.0  # likewise
solver:
  name: primal_dual
  iterations: 15
  step: 1.0
optimizer:
  lr: 0.05
