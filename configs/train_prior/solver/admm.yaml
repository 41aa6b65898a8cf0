# @package solver
name: admm
iterations: 30
step: null  # a number learns the penalty from there
