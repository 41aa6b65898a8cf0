"""The quality of the results, image by image, beside a stored baseline. Run ``scripts/bench quality``.

This package uses only the public interface of ``deconv_torch`` and simulates its own captures. So the same
code scores any release from 0.2 on, and a change to the library cannot change the inputs.
"""
