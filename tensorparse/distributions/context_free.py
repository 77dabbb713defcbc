"""What `PCFG` and `LowRankPCFG` share: all but the form in which their rules are given.

The scores of both are `terms`, then the rules in some form, then `roots` and `spans`.
"""

from abc import abstractmethod

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.dense.cky.span_trees import best_span_trees
from tensorparse.dense.cky.trees import BinaryTrees
from tensorparse.dense.grammar import DenseGrammar, Kind, Rule
from tensorparse.dense.kernel import Scores, select_sentences
from tensorparse.distributions.arguments import Argument
from tensorparse.distributions.binary import BinaryDerivations
from tensorparse.distributions.derivations import gradients
from tensorparse.structures.multitree import Multitree

Spans = Float[Tensor, "B N+1 N+1"] | Float[Tensor, "B N+1 N+1 NT"]


def spans_argument(spans: Spans | None) -> Argument:
    return Argument("spans", spans, "B N+1 N+1", "B N+1 N+1 NT", optional=True)


class ContextFree(BinaryDerivations):
    """Trees with a preterminal on each word and a nonterminal on each phrase."""

    @abstractmethod
    def _rules(self, scores: Scores) -> Float[Tensor, "#B NT S S"]:
        """The score of every rule."""

    @abstractmethod
    def _rule_scores(self, scores: Scores, trees: BinaryTrees) -> Float[Tensor, "trees nodes"]:
        """The score of the rule at each node; anything at a node over one word."""

    def _grammar(self, scores: Scores) -> DenseGrammar:
        (terms, *_, roots, spans), rules = scores, self._rules(scores)
        labels = roots.shape[1]
        parts = {"phrase": slice(labels), "word": slice(labels, None)}
        return DenseGrammar(
            kinds={
                "word": Kind((1,), terms.shape[2], words=terms, first_label=labels),
                "phrase": Kind((1,), labels, spans=None if spans is None else _labelled(spans)),
            },
            rules=[
                Rule("phrase", (((1, 2),),), (left, right), rules[:, :, parts[left], parts[right]])
                for left in parts
                for right in parts
            ],
            roots={"phrase": roots},
            sizes=(terms.shape[1],),
        )

    def _score(self, scores: Scores, trees: BinaryTrees) -> Float[Tensor, " trees"]:
        terms, *_, roots, spans = scores
        labels, is_phrase = roots.shape[1], trees.widths > 1
        phrases = self._rule_scores(scores, trees)
        if spans is not None:
            phrases = phrases + trees.pick(_labelled(spans), trees.starts, trees.ends, trees.labels)
        nodes = phrases.where(is_phrase, trees.pick(terms, trees.starts, trees.labels - labels))
        root = trees.pick(roots, trees.labels[:, :1])
        nodes = torch.cat([nodes[:, :1] + root, nodes[:, 1:]], 1)
        fits = (is_phrase == (trees.labels < labels)) & (trees.labels < labels + terms.shape[2])
        return trees.total(nodes, fits & is_phrase[:, :1])

    def _mbr(self, scores: Scores, lengths: Int[Tensor, " B"]) -> list[Multitree | None]:
        """The likeliest labels on the likeliest spans, unless the grammar forbids that tree."""
        terms, *rest, roots, spans = scores
        labels, size = roots.shape[1], terms.shape[1] + 1
        probes = terms.new_zeros(()) if spans is None else _labelled(spans)

        def log_partition(terms: Tensor, spans: Tensor) -> Tensor:
            fixed = (x.clone() if x.is_inference() else x.detach() for x in (*rest, roots))
            return self._log_partition((terms, *fixed, spans))

        probes = probes.expand(len(terms), size, size, labels)
        words, phrases = gradients(log_partition, [terms, probes])
        (gains, choices), (word_gains, preterminals) = phrases.max(3), words.max(2)
        choices.diagonal(1, 1, 2).copy_(preterminals + labels)
        trees = best_span_trees(gains[..., None], lengths)
        trees = trees._replace(labels=trees.pick(choices, trees.starts, trees.ends))
        totals = self._score(scores, trees)
        found = trees.multitrees(totals)
        forbidden = (totals.isneginf() & (word_gains[:, 0] > 0)).nonzero()[:, 0]
        if len(forbidden):
            allowed = super()._mbr(select_sentences(scores, forbidden), lengths[forbidden])
            for sentence, tree in zip(forbidden.tolist(), allowed, strict=True):
                found[sentence] = tree
        return found


def _labelled(spans: Spans) -> Float[Tensor, "B N+1 N+1 #NT"]:
    return spans if spans.dim() == 4 else spans[..., None]
