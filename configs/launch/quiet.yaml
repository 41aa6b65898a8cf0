# @package _global_
# Hydra writes no logs or folders of its own, and stays in the working directory.
defaults:
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

hydra:
  output_subdir: null
  job:
    chdir: false
