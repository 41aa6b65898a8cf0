format_version: 1
experiment: toy_gradients
output_dir: toy_gradients
seed: 0
device: cpu
weight: 1.0
observed: 1.0
truth: 0.7
theta: 0.3
barrier: 0.001
euclidean_step: 0.14
entropy_step: 0.5
iterations: 20
back_iterations:
- 5
- 20
