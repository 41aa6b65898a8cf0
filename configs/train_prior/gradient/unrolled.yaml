# @package gradient
name: unrolled
steps: null
