# @package blur
kinds: {shake: 1, gaussian: 0, disc: 0, motion: 0}
sizes: [5, 27]
psf: null
mismatch: 0.0
