# @package _global_
experiment: varpro
data:
  root: null  # the folder of data.file; null draws a spacecraft on black
  file: satellite_sharp.npy
  size: 256
noise: 0.05  # the norm of the noise over that of the image
fine_noise: 0.05  # the same in the one-parameter example, for which the paper gives none
weight: 1.0e-3  # the constant λ² of the constrained solves in Figure 5.2
steps: 10  # of Gauss-Newton in Figure 5.2
iterations: 200  # of gradient projection
fine_iterations: 500  # of gradient projection at λopt / 200
points: 21  # widths from 1 to 6 on each curve
