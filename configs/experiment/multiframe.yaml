# @package _global_
experiment: multiframe
data:
  root: null  # the folder that holds the file; null takes the built-in photograph
  size: 256
scene: {file: set12/01.png, photograph: camera}
frames: [4, 6, 8, 10, 12]
trials: 10
methods: [likelihood, prediction, variance]
model: gaussian  # or free-form
psf_size: 19
noise_level: 0.02
cropped: false  # blur a larger scene and crop it, in place of the paper's zero boundary
register: true
iterations: null
