# @package gradient
name: implicit
steps: 400
