# @package data
root: ???  # sharp images
blurred: ???  # their captures, under the same names; give their PSF as blur.psf
size: 96  # of the sharp crops
colour: false
zoom: 1.0
held_out: 1  # images kept for validation
