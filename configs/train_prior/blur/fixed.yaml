# @package blur
kinds: {shake: 0, gaussian: 0, disc: 0, motion: 0}
sizes: [5, 27]
psf: motion:9,30  # a model or a file
mismatch: 0.0
