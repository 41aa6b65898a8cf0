# @package _global_
# Filters whose responses are sparse.
model:
  kind: filter_bank
  weight: 0.3  # times noise² / contrast
  filters: 8
  size: 3
optimizer:
  lr: 0.03
