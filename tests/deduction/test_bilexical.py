import math

import pytest
import torch
from pytest import approx

import tensorparse as tp

SKELETON = """
X / X -> X^1 X^2 / X^1 X^2 [0.5]
X / X -> X^1 X^2 / X^1 X^2 [0.3]
X / X -> X^1 X^2 / X^2 X^1 [0.2]
X / X -> A^1 / B^2
X / X -> X^1 A^2 / X^1 [0.1]
A / _ -> "a" / _
_ / B -> _ / "b"
"""
HEADS = torch.tensor([[0, 0], [1, 1], [0, 1], [0, 0], [0, 0], [0, 0], [0, 0]])


def lexical_score(tree, table, inputs):
    """The sum of `table[production, component, head, dependent]`, by walking the tree."""
    heads, total = [], 0
    for node, spans in reversed(tree.spans()):
        if isinstance(node, tp.Terminal):
            heads.append([span.boundaries[0] if span.intervals else -1 for span in spans])
        elif len(node.children) == 2:
            children, own = [heads.pop(), heads.pop()], []
            for d in range(2):
                words = [child[d] for child in children]
                head = HEADS[node.rule, d] if min(words) >= 0 else words.index(max(words))
                own.append(words[head])
                total = total + table[node.rule, d, words[head], words[1 - head]] * (d in inputs)
            heads.append(own)
    return total


@pytest.mark.parametrize("text", [("a a a", "b b"), ("a a a", None), (None, "b b")])
def test_values_equal_rescoring_every_delexicalized_tree(text):
    skeleton = tp.Grammar.from_string(SKELETON if text[0] else SKELETON.replace("[0.1]", "[0]"))
    inputs = [d for d in range(2) if text[d]]
    table = -torch.rand(7, 2, 4, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    table.requires_grad_()

    def scorer(words):
        assert words == [[side.split() for side in text if side]]
        return lambda c: table[c.productions[:, None], inputs, c.heads, c.dependents].sum(1)

    trees = tp.parse(skeleton, [text]).topk(10_000)[0]
    scores = torch.stack([tree.score + lexical_score(tree, table, inputs) for tree in trees])
    grammar = tp.BilexicalGrammar(skeleton, HEADS, scorer, ceiling=0)
    parses = tp.parse(grammar, [text])
    assert parses.count().item() == len(trees) > 2
    torch.testing.assert_close(parses.log_partition()[0], scores.logsumexp(0))
    gradients = (
        torch.autograd.grad(z, table) for z in (parses.log_partition(), scores.logsumexp(0))
    )
    torch.testing.assert_close(*gradients)
    assert parses.entropy().item() == approx(
        -(scores.softmax(0) * scores.log_softmax(0)).sum().item()
    )
    assert parses.log_prob([trees[1]]).item() == approx(scores.log_softmax(0)[1].item())
    assert parses.expectation(torch.ones(7)).item() == approx(parses.marginals()[0].sum().item())
    for search in tp.search.UniformCost(), tp.search.AStar():
        best = tp.Parser(grammar, semiring=tp.semirings.Viterbi(), search=search)([text])
        assert best.argmax()[0].score == approx(scores.max().item())


def test_dependency_trees_are_counted_with_one_label():
    skeleton = tp.Grammar.from_string("X -> X X | X X | 'w'")
    grammar = tp.BilexicalGrammar(
        skeleton, torch.tensor([0, 1, 0]), lambda _: lambda c: c.sentences * 0.0
    )
    assert tp.parse(grammar, [["w"] * 7]).count().item() == 2**6 * math.comb(12, 6) // 7


def test_a_long_production_is_refused():
    with pytest.raises(tp.TensorParseError, match="one or two children"):
        tp.BilexicalGrammar(tp.Grammar.from_string("X -> X X X"), torch.tensor([0]), None)
