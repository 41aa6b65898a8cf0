# @package solver
name: primal_dual
iterations: 100
step: null  # a number learns a step for each iteration from there
