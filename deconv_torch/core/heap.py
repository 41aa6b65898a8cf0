"""Keeping a solve's temporaries cheap on a CPU."""

import functools

import torch


@functools.cache
def retain_freed_memory() -> None:
    """Have the C library reuse freed memory, which about halves the time of an eager step at 512×512.

    glibc hands the top of its heap back to the system once that is twice as large as any block freed so
    far, up to 32 MiB. Each step would then pay for fresh pages. Freeing one such block, which is never
    touched, raises the limit for good. Other allocators take no notice.
    """
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")
