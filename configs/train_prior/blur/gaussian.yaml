# @package blur
kinds: {shake: 0, gaussian: 1, disc: 0, motion: 0}
sizes: [5, 27]
psf: null
mismatch: 0.0
