format_version: 1
experiment: phase_diversity
output_dir: phase_diversity
seed: 0
device: cpu
data:
  root: null
  count: 4
  size: 176
modes: 15
aberration: 0.7
diversity: 1.5
noise_level: 0.005
psf_size: 41
steps: 60
weight: 0.0003
