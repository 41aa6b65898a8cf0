# @package noise
kind: poisson
levels: [0.01, 0.1]  # at white, which so stands for 10000 to 100 photons
correlated: 0.0
