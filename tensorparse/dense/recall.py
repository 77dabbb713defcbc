"""Minimum Bayes risk decoding for labelled recall: a Viterbi pass over the items' marginals."""

import math

import torch
from jaxtyping import Int
from torch import Tensor

from tensorparse.dense.chart import fill
from tensorparse.dense.descent import Derivation, best_derivations
from tensorparse.dense.grammar import DenseGrammar
from tensorparse.dense.kernel import gradients
from tensorparse.dense.layout import Layout
from tensorparse.semirings import Log, Viterbi


def highest_recall_derivations(
    grammar: DenseGrammar, lengths: Int[Tensor, "B D"]
) -> list[list[Derivation]]:
    """The allowed derivation whose visible items have the largest sum of marginals."""
    like, batch = next(grammar.tensors()), len(lengths)
    shapes = Layout(grammar, like.device).shapes
    with torch.inference_mode(False), torch.enable_grad():
        grammar, lengths = grammar.map(lambda scores: scores.detach().clone()), lengths.clone()
        # An item's marginal is the gradient for a score of its own.
        probes = {
            name: like.new_zeros(()).expand(*shapes[name], batch, kind.labels).requires_grad_()
            for name, kind in grammar.kinds.items()
            if not kind.hidden
        }
        totals = fill(grammar, Log(), batch, probes).value(lengths)
        found = gradients(
            [totals], list(probes.values()), [torch.ones_like(totals)], create_graph=False
        )
    marginals = {name: own for name, own in zip(probes, found, strict=True) if own is not None}
    allowed = grammar.map(lambda scores: scores.masked_fill(scores > -math.inf, 0))
    return best_derivations(fill(allowed, Viterbi(), batch, marginals), lengths, 1)
