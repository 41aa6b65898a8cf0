# @package _global_
# The PSF that all the captures share, and the weight of TV. Use it with blur=fixed or data=paired.
model:
  kind: psf
  weight: 3.0  # times noise² / contrast
  smoothing: 0.0  # likewise
  start: gaussian:2.0
  size: 15
optimizer:
  lr: 0.2
