format_version: 1
experiment: semiblind
output_dir: semiblind
seed: 0
device: cpu
data:
  root: null
  count: 1
  size: 256
psf: gaussian:2.0
boundary: circular
image_noise: 0.01
psf_noise: 0.8
