"""Plain enumeration and a plain recurrence for the distributions over binary trees."""

import itertools
import math

import torch

from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Terminal


def all_trees(length, word_labels, phrase_labels, start=0):
    """Each tree, with its nodes as (start, end, label, labels of the children)."""
    end = start + length
    if length == 1:
        for label in word_labels:
            yield Multitree((label,), (((1,),),), (Terminal(0, start),)), [(start, end, label, ())]
    for split in range(start + 1, end):
        lefts = all_trees(split - start, word_labels, phrase_labels, start)
        rights = all_trees(end - split, word_labels, phrase_labels, split)
        for (left, ours), (right, theirs), label in itertools.product(lefts, rights, phrase_labels):
            node = start, end, label, (*left.label, *right.label)
            yield Multitree((label,), (((1, 2),),), (left, right)), [node, *ours, *theirs]


def own(scores, axes, b):
    return scores[b] if scores is not None and scores.dim() > axes else scores


def parses(terms, rules, roots, spans, length):
    """Every parse of one sentence, with its score."""
    labels = len(roots)
    if length < 2:
        return
    for tree, nodes in all_trees(length, range(labels, rules.shape[1]), range(labels)):
        parts = [roots[tree.label[0]]]
        for start, end, label, children in nodes:
            parts.append(rules[label, *children] if children else terms[start, label - labels])
            if children and spans is not None:
                parts.append(spans[start, end, label] if spans.dim() == 3 else spans[start, end])
        yield tree, torch.stack(parts).sum()


def logsumexp(values, axis):
    """With a gradient of zero where all is -inf."""
    empty = values.isneginf().all(axis)
    return (
        values.masked_fill(empty.unsqueeze(axis), 0).logsumexp(axis).masked_fill(empty, -math.inf)
    )


def expand(heads, lefts, rights):
    triples = heads[..., :, None, None, :] + lefts[..., None, :, None, :]
    return logsumexp(triples + rights[..., None, None, :, :], -1)


def plain_inside(terms, rules, roots, lengths, spans=None):
    """CKY in log space, one span at a time."""
    (batch, words, preterminals), labels = terms.shape, roots.shape[-1]
    no_phrase, no_word = (terms.new_full((batch, n), -math.inf) for n in (labels, preterminals))
    chart = {(i, i + 1): torch.cat([no_phrase, terms[:, i]], 1) for i in range(words)}
    for width in range(2, words + 1):
        for i, j in zip(range(words), range(width, words + 1), strict=False):
            splits = [chart[i, k][:, :, None] + chart[k, j][:, None] for k in range(i + 1, j)]
            pairs = logsumexp(torch.stack(splits), 0)
            cell = logsumexp((rules + pairs[:, None]).flatten(2), 2)
            cell = cell if spans is None else cell + spans[:, i, j].view(batch, -1)
            chart[i, j] = torch.cat([cell, no_word], 1)
    whole = torch.stack([chart[0, int(n)][b, :labels] for b, n in enumerate(lengths)])
    return logsumexp(whole + roots, 1)


def normal(generator, *shapes):
    return tuple(torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes)
