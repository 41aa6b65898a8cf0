# @package _global_
defaults:
  - /optimizer: adam

experiment: learn_weight
data:
  root: null  # a folder of sharp images; null takes the built-in photographs
  count: 3
  size: 112
psf: null  # a model such as gaussian:2.0; null is camera shake of psf_size pixels
psf_size: 15
noise_level: 0.01
weight: 0.02  # where learning starts
iterations: 30  # of the solver
smoothing: 0.0
gradient: unrolled  # or checkpointed, truncated, fixed_point, implicit
steps: 20  # of the optimiser
grid:
  low: 1.0e-4
  high: 3.0e-2
  count: 15
