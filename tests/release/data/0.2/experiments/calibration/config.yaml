format_version: 1
experiment: calibration
output_dir: calibration
seed: 0
device: cpu
data:
  root: null
  size: 256
cases:
  satellite:
    file: restoretools/satellite_sharp.npy
    photograph: rocket
    model: gaussian
    values:
    - 2.0
    psf_size:
    - 15
    - 15
  cameraman:
    file: set12/01.png
    photograph: camera
    model: motion
    values:
    - 10.0
    - 35.0
    psf_size:
    - 9
    - 11
  grain:
    file: restoretools/grain_sharp.npy
    photograph: coins
    model: disc
    values:
    - 5.0
    psf_size:
    - 13
    - 13
noise_level: 0.02
reference_noise: 0.1
published:
  methods:
  - projected-gradient
  size: 96
  iterations: 20
  start: dirac
  roughness: null
  balances:
  - 0.02
  - 0.05
  - 0.2
  adjoint_tolerances: []
margin: 0
