import random

import pytest
import torch
from sacrebleu.metrics import BLEU

from tensorparse.translation.bleu import bleu_counts
from tensorparse.translation.tuning import MergedLists


def rows_of(lists, references):
    """For each sentence, the rows of its candidates, which are pairs of outputs and features."""
    found = []
    for candidates, outputs in zip(lists, references, strict=True):
        counts = [
            bleu_counts([[words[d] for words, _ in candidates]], [reference])
            for d, reference in enumerate(outputs)
        ]
        features = torch.tensor([features for _, features in candidates])
        found.append(torch.cat([*counts, features], dim=1) if candidates else features)
    return found


def noisy(words, rate, rng):
    return [rng.choice("abcdefgh") if rng.random() < rate else word for word in words]


def test_bleu_of_the_first_candidates_is_sacrebleus():
    rng = random.Random(0)
    references = [rng.choices("abcdefgh", k=rng.randint(1, 15)) for _ in range(300)]
    hypotheses = [noisy(words, 0.2, rng)[rng.randint(0, 2) :] for words in references]
    counts = bleu_counts([[words] for words in hypotheses], references)
    found = MergedLists(300, outputs=1).add(counts.float().split(1))
    texts = ([" ".join(words) for words in side] for side in (hypotheses, references))
    expected = BLEU(tokenize="none").corpus_score(next(texts), [next(texts)])
    assert counts.sum(0).tolist() == [*expected.counts, *expected.totals, expected.ref_len]
    assert expected.bp < 0.95
    assert found == pytest.approx(expected.score, abs=0.02)


@pytest.mark.parametrize("outputs", [1, 2])
def test_tuning_finds_the_feature_that_tells_errors(outputs):
    rng = random.Random(1)
    references = [[rng.choices("abcdefgh", k=10)] * outputs for _ in range(100)]
    lists = []
    for reference in references:
        lists.append([])
        for _ in range(rng.randint(1, 10)):
            words = noisy(reference[0], 0.3, rng)
            errors = sum(a != b for a, b in zip(words, reference[0], strict=True))
            lists[-1].append(([*reference[1:], words], [rng.gauss(0, 1), errors, 7.0]))
    lists[0] = []
    candidates, lists = MergedLists(100, outputs), rows_of(lists, references)
    candidates.add(lists)
    sizes = [len(rows) for rows in candidates.rows[1:]]
    candidates.add(lists)
    assert [len(rows) for rows in candidates.rows[1:]] == sizes

    initial = torch.tensor([0.3, 0.1, 0.5])
    noise, errors, constant = candidates.tune(initial, initial).tolist()
    assert errors < -0.3 and abs(noise) < 0.15 and constant == pytest.approx(0.5)
