# @package trainer
steps: 3700
batch: 3  # over all processes
warmup: 50  # steps
decay: 0.6  # the last share of the steps, over which the learning rate falls to zero
clip: 1.0  # the greatest length of a gradient
precision: float32
interval: 200  # steps between validations and checkpoints
examples: 32  # in a validation
workers: 0
tensorboard: true
