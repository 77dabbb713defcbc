"""The chart over score tensors, and its Compose kernels."""
