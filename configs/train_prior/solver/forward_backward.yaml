# @package solver
name: forward_backward
iterations: 100
step: null  # a number learns a step for each iteration from there
