# @package trainer
steps: 60
batch: 2  # over all processes
warmup: 5  # steps
decay: 0.7  # the last share of the steps, over which the learning rate falls to zero
clip: 1.0  # the greatest length of a gradient
precision: float32  # or bfloat16, float16
interval: 20  # steps between validations and checkpoints
examples: 8  # in a validation
workers: 0
tensorboard: true
