format_version: 1
experiment: blind_benchmark
output_dir: blind_benchmark
seed: 0
device: cpu
data:
  root: null
  count: null
  match: '*'
  size: 256
  noise_level: 0.01
method: auto
psf_size: null
error_ratio: true
