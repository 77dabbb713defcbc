"""N-gram language models in tensors."""
