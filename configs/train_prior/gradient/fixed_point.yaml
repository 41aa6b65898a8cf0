# @package gradient
name: fixed_point
steps: 100
