from collections import Counter
from itertools import pairwise

import pytest
import torch

from tensorparse.translation.neural.muon import orthogonalized
from tensorparse.translation.neural.output_model import LinkedPair, OutputModel
from tensorparse.translation.neural.subwords import RESERVED, UNKNOWN, Subwords
from tensorparse.translation.neural.word_loss import ROWS_AT_ONCE, summed_cross_entropy

COUNTS = {"banana": 31, "bandana": 43, "ananas": 59, "aaaa": 71, "nab": 23}


def test_subwords_are_those_of_counting_afresh_for_each_join():
    words = {(*word[:-1], word[-1] + " "): count for word, count in COUNTS.items()}
    expected = sorted({part for word in words for part in word})
    for _ in range(8):
        pairs = Counter()
        for word, count in words.items():
            for pair in pairwise(word):
                pairs[pair] += count
        left, right = min(pairs, key=lambda pair: (-pairs[pair], pair))
        expected.append(left + right)
        old, new = f"<{left}><{right}>", f"<{left}{right}>"
        texts = {f"<{'><'.join(word)}>".replace(old, new): n for word, n in words.items()}
        words = {tuple(text[1:-1].split("><")): count for text, count in texts.items()}
    subwords = Subwords.learn(COUNTS, len(expected))
    assert subwords.spellings == expected
    for word in words:
        numbers = subwords.split("".join(word).strip())
        assert tuple(expected[number - RESERVED] for number in numbers) == word
    assert subwords.split("é") == [UNKNOWN]


def test_shared_prefixes_give_the_probabilities_of_each_output_alone():
    torch.manual_seed(0)
    subwords = Subwords.learn(COUNTS, 12)
    model = OutputModel(subwords, subwords, 16).eval()
    inputs = [["nab"], ["ananas", "new", "banana"], ["aaaa", "nab"]]
    candidates = [[["nab", "banana"], ["nab", "bandana", "nab"], ["nab"], []], [], [["nab"]]]
    expected = [
        -model.loss([LinkedPair(words, output, [])]).item()
        for words, outputs in zip(inputs, candidates, strict=True)
        for output in outputs
    ]
    assert model.log_probs(inputs, candidates).tolist() == pytest.approx(expected, abs=1e-4)


def test_cross_entropy_in_blocks_is_pytorchs():
    torch.manual_seed(0)
    states = torch.randn(ROWS_AT_ONCE + 5, 4, dtype=torch.float64, requires_grad=True)
    table = torch.randn(7, 4, dtype=torch.float64, requires_grad=True)
    wanted = torch.randint(7, (len(states),))
    losses = (
        summed_cross_entropy(states, table, wanted),
        torch.nn.functional.cross_entropy(states @ table.T, wanted, reduction="sum"),
    )
    torch.testing.assert_close(*losses)
    torch.testing.assert_close(*(torch.autograd.grad(3 * x, (states, table)) for x in losses))


@pytest.mark.parametrize("shape", [(4, 9), (9, 4)])
def test_a_step_keeps_the_singular_vectors_and_levels_their_values(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalized(matrix) @ right.T
    torch.testing.assert_close(values, values.diag().diag(), atol=1e-3, rtol=0)
    assert values.diag().min() > 0.6 and values.diag().max() < 1.3
