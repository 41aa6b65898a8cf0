format_version: 1
experiment: prida
output_dir: prida
seed: 0
device: cpu
data:
  root: null
  count: 1
  match: '*'
  size: 128
  noise_level: 0.0
psf_size: null
weight: 0.0006
iterations: 1000
noise_levels:
- 1.0
- 3.0
- 5.0
- 7.0
- 9.0
lightness_variances:
- 0.0
- 4.0
- 16.0
