"""Tuned kernels for binary trees over one component: PCFGs, low-rank PCFGs and span CRFs."""
