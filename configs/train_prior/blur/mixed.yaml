# @package blur
kinds: {shake: 0.6, gaussian: 0.2, disc: 0.1, motion: 0.1}
sizes: [5, 27]
psf: null
mismatch: 0.2  # the share of images for which the model is given a slightly wrong PSF
