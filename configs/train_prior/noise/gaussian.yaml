# @package noise
kind: gaussian
levels: [0.002, 0.06]  # standard deviations, with 1 as white
correlated: 0.15  # the share of images whose noise is partly smoothed
