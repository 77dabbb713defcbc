"""The derivatives of the `moments` operator, for autograd, `torch.func` and `torch.compile`.

The operator runs the outside pass at once, since the range guard needs it, and returns each
input's counts and covariances. Those are the gradients of its log partition and its mean, so no
chart outlives a call. The gradient of the counts is one more call, with their own gradient as the
direction. Only derivatives of the third order and beyond need the chart in log space.
"""
