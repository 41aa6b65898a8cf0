# @package gradient
name: checkpointed
steps: null
