# @package blur
kinds: {shake: 0, gaussian: 0, disc: 1, motion: 0}
sizes: [5, 27]
psf: null
mismatch: 0.0
