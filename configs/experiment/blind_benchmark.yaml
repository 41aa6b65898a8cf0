# @package _global_
experiment: blind_benchmark
data:
  # A folder with blurred/IMAGE_kernelJ.png, sharp/IMAGE.png and psf/kernelJ.npy, as the sets of Levin et al.
  # and Lai et al. have. Any other folder, or null for the built-in photographs, gets generated shake.
  root: null
  count: null  # at most so many captures, evenly spread; null takes all
  match: "*"  # only the captures whose names fit this pattern
  size: 256  # of generated captures
  noise_level: 0.01  # of generated captures
method: auto
psf_size: null  # null is the true PSF's size, or 31 if that is less
error_ratio: true  # also restore with the true PSF
