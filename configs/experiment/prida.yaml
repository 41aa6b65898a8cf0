# @package _global_
experiment: prida
data:  # as for blind_benchmark
  root: null
  count: 1
  match: "*"
  size: 128
  noise_level: 0.0
psf_size: null  # null is the true PSF's size
weight: 6.0e-4
iterations: 1000  # at each level
noise_levels: [1, 3, 5, 7, 9]  # Table 1: standard deviations, in grey levels of 255
lightness_variances: [0, 4, 16]  # Figure 5: of the noise on L*, which runs from 0 to 100
