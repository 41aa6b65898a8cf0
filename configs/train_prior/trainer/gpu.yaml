# @package trainer
steps: 100000
batch: 32  # over all processes
warmup: 500  # steps
decay: 0.7  # the last share of the steps, over which the learning rate falls to zero
clip: 1.0  # the greatest length of a gradient
precision: bfloat16
interval: 1000  # steps between validations and checkpoints
examples: 128  # in a validation
workers: 8
tensorboard: true
