"""Compiled loops for the CPU. Each has a twin in tensors, which is what other devices run.

Only `choice` and `threads` may be imported freely. The other modules import Numba, so their callers
import them after `choice.use_fused` has said yes.
"""
