# @package gradient
name: truncated
steps: 10
