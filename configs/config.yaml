# The keys that every experiment has. Each file in experiment/ adds its own.
defaults:
  - _self_
  - experiment: null
  - launch/quiet

format_version: 1
output_dir: ""  # set from output_dir=DIR; without it, a new folder under outputs/
seed: 0
device: cpu
