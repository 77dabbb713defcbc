import random

import pytest
import torch
from sacrebleu.metrics import BLEU

from tensorparse.translation.bleu import bleu_counts
from tensorparse.translation.minimizing import minimize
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
    assert errors < -3 * abs(noise) and constant > 0


def lists_with_two_clues(rng, sentences):
    """Candidates whose features are two noisy counts of their errors, and their length."""
    references = [[rng.choices("abcdefgh", k=12)] for _ in range(sentences)]
    lists = [[] for _ in references]
    for (reference,), candidates in zip(references, lists, strict=True):
        for _ in range(15):
            words = noisy(reference, 0.3, rng)[: rng.randint(9, 12)]
            errors = sum(a != b for a, b in zip(words, reference, strict=False))
            clues = [rng.gauss(-errors, 3), rng.gauss(-errors, 1)]
            candidates.append(([words], [*clues, float(len(words))]))
    return rows_of(lists, references)


def test_a_new_feature_gets_its_weight_whatever_its_unit_and_the_start():
    lists, initial = lists_with_two_clues(random.Random(0), 150), torch.tensor([0.3, 0.0, 0.3])

    def tuned(unit, start):
        merged, weights = MergedLists(len(lists), 1), start
        merged.add([rows * torch.tensor([1.0] * 10 + [unit, 1.0]) for rows in lists])
        for _ in range(4):
            weights = merged.tune(initial, weights)
        return weights * torch.tensor([1.0, unit, 1.0])

    weights = tuned(1.0, initial)
    # By least squares, a clue with a third of the noise deserves nine times the weight.
    assert 4 < weights[1] / weights[0] < 20
    assert tuned(100.0, initial).tolist() == pytest.approx(weights.tolist(), abs=0.005)
    elsewhere = torch.tensor([1.0, -0.5, -1.0])
    assert tuned(1.0, elsewhere).tolist() == pytest.approx(weights.tolist(), abs=0.005)


def test_the_search_follows_a_curved_valley():
    def rosenbrock(point):
        return (1 - point[0]) ** 2 + 100 * (point[1] - point[0] ** 2) ** 2

    found = minimize(rosenbrock, torch.tensor([-1.2, 1.0], dtype=torch.float64))
    assert found.tolist() == pytest.approx([1, 1], abs=0.01)
