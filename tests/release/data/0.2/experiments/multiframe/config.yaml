format_version: 1
experiment: multiframe
output_dir: multiframe
seed: 0
device: cpu
data:
  root: null
  size: 256
scene:
  file: set12/01.png
  photograph: camera
frames:
- 4
- 8
trials: 2
methods:
- likelihood
- prediction
model: gaussian
psf_size: 19
noise_level: 0.02
cropped: false
register: true
iterations: null
