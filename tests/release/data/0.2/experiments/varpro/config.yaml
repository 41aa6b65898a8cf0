format_version: 1
experiment: varpro
output_dir: varpro
seed: 0
device: cpu
data:
  root: null
  file: satellite_sharp.npy
  size: 96
noise: 0.05
fine_noise: 0.05
weight: 0.001
steps: 10
iterations: 200
fine_iterations: 500
points: 21
parts:
- three_parameters
- one_parameter
weights: []
divisors: []
