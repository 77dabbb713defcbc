import itertools
import math

import torch

from tensorparse.alignment.words.bitext import cell_mask
from tensorparse.alignment.words.directional import (
    LONGEST_JUMP,
    NULL_RATE,
    TENSION,
    diagonal_choices,
    markov_choices,
)

LENGTHS = torch.tensor([[3, 4], [1, 2], [11, 2], [2, 1]])


def random_ratios():
    generator = torch.Generator().manual_seed(0)
    ratios = torch.randn(4, 11, 4, generator=generator, dtype=torch.float64).mul(2).exp()
    jumps = torch.rand(2 * LONGEST_JUMP + 1, generator=generator, dtype=torch.float64)
    return ratios * cell_mask(LENGTHS, 11, 4), jumps


def test_the_markov_model_equals_enumeration():
    ratios, jumps = random_ratios()

    def size(distance):
        return max(-LONGEST_JUMP, min(LONGEST_JUMP, distance)) + LONGEST_JUMP

    def weight(distance):
        return jumps[size(distance)].item() / max(1, abs(distance) - LONGEST_JUMP + 1)

    found = markov_choices(ratios, LENGTHS, jumps)
    all_jumps = torch.zeros_like(jumps)
    for b, (n, m) in enumerate(LENGTHS.tolist()):
        links, sizes, total = torch.zeros_like(ratios[b]), torch.zeros_like(jumps), 0
        for picks in itertools.product([None, *range(n)], repeat=m):
            chosen = [(i, j) for j, i in enumerate(picks) if i is not None]
            states = [-1] + [i for i, _ in chosen]
            p = NULL_RATE ** (m - len(chosen)) * weight(n - states[-1])
            for last, (i, j) in zip(states, chosen, strict=False):
                move = weight(i - last) / sum(weight(k - last) for k in range(n))
                p *= (1 - NULL_RATE) * move * ratios[b, i, j].item()
            total += p
            for last, (i, j) in zip(states, chosen, strict=False):
                links[i, j] += p
                sizes[size(i - last)] += p
        torch.testing.assert_close(found.links[b], links / total)
        torch.testing.assert_close(found.nulls[b, :m], 1 - links.sum(0)[:m] / total)
        torch.testing.assert_close(found.log_ratio[b].item(), math.log(total), atol=1e-5, rtol=0)
        all_jumps += sizes / total
    torch.testing.assert_close(found.jumps, all_jumps)


def test_model_1_equals_its_formula():
    ratios, _ = random_ratios()
    found = diagonal_choices(ratios, LENGTHS)
    for b, (n, m) in enumerate(LENGTHS.tolist()):
        for j in range(m):
            prior = [math.exp(-TENSION * abs((i + 0.5) / n - (j + 0.5) / m)) for i in range(n)]
            joint = ratios[b, :n, j] * torch.tensor(prior) / sum(prior) * (1 - NULL_RATE)
            expected = joint / (joint.sum() + NULL_RATE)
            torch.testing.assert_close(found.links[b, :n, j], expected, atol=1e-6, rtol=0)
