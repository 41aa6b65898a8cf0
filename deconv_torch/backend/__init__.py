"""What the mathematics rests on: batches, trees of tensors, precision, memory, and fused kernels."""
