import pytest
import torch

from tensorparse.alignment.words.aligner import Aligner
from tensorparse.alignment.words.lexicon import SMOOTHING, Lexicon
from tensorparse.alignment.words.lexicon_counts import LexiconCounts
from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.alignment.words.vocabulary import StemmedVocabulary
from tensorparse.errors import InputError
from tests.alignment.words.synthetic import agreement, corpus, vocabulary


def lexicon(sources, targets, counts):
    sides = [StemmedVocabulary(list(s), torch.tensor(list(s.values()))) for s in (sources, targets)]
    pairs = torch.tensor([[list(sources).index(e), list(targets).index(f)] for e, f in counts])
    return Lexicon(
        LexiconCounts(*sides, pairs, torch.tensor(list(counts.values()))), torch.ones(12)
    )


HOUSES = lexicon(
    {"house": 4, "houses": 2, "cat": 2},
    {"haus": 3, "häuser": 1, "katze": 4},
    {("house", "haus"): 3.0, ("houses", "häuser"): 1.0, ("cat", "katze"): 2.0},
)


def test_a_probability_worked_out_by_hand():
    def smooth(count, total, share, coarser):
        return (count / share + SMOOTHING * coarser) / (total + SMOOTHING)

    # hou-hau, then house-hause, then the words; "housing" shares only the shortest stem.
    stems = smooth(4, 4, 4 / 8, 1)
    ratio = smooth(1, 1, 1 / 8, smooth(1, 4, 1 / 8, stems))
    forward, _ = HOUSES.log_probabilities([("Houses housing", "häuser")])
    assert forward.exp().flatten().tolist() == pytest.approx([ratio / 8, stems / 8])


def test_probabilities_sum_to_one_and_padding_is_impossible():
    pairs = [("house houses cat", "haus häuser katze"), ("dog", "haus häuser katze"), ("", "")]
    forward, backward = HOUSES.log_probabilities(pairs)
    torch.testing.assert_close(forward.exp().sum(2), torch.tensor([[1.0] * 3, [1, 0, 0], [0] * 3]))
    torch.testing.assert_close(backward[0].exp().sum(0), torch.ones(3))
    source, _ = HOUSES.log_frequencies(pairs)
    assert source.exp()[:, 0].tolist() == pytest.approx([4 / 8, 1 / 8, 0])


def test_flipping_swaps_the_directions():
    _, backward = HOUSES.log_probabilities([("houses cat", "katze haus neu")])
    forward, _ = HOUSES.flipped().log_probabilities([("katze haus neu", "houses cat")])
    torch.testing.assert_close(forward, backward.mT)


def test_counts_pass_through_a_pivot_in_proportion():
    second = lexicon(
        {"haus": 4, "hund": 1},
        {"casa": 3, "hogar": 1, "perro": 1},
        {("haus", "casa"): 3.0, ("haus", "hogar"): 1.0, ("hund", "perro"): 1.0},
    )
    joined = HOUSES.then(second)
    assert joined.word_pairs.tolist() == [[0, 0], [0, 1]]
    assert joined.counts.tolist() == [2.25, 0.75]


@pytest.mark.parametrize("pivot", [0, 1])
def test_three_languages_through_a_pivot(pivot, tmp_path):
    tuples, links = corpus(150, languages=3, size=20)
    PivotAligner.train(tuples, pivot).save(tmp_path / "aligner")
    aligner = PivotAligner.load(tmp_path / "aligner")
    found = aligner.align(tuples)
    between = [
        [(j, k) for i, j in second for same, k in third if i == same] for second, third in links
    ]
    assert agreement([line[0, 1] for line in found], [line[0] for line in links]) > 0.95
    assert agreement([line[0, 2] for line in found], [line[1] for line in links]) > 0.95
    assert agreement([line[1, 2] for line in found], between) > 0.95
    for source, target in [(1, 2), (2, 0), (0, 1)]:
        translate = aligner.lexicon(source, target).translations
        assert [translate(w, 1)[0][0] for w in vocabulary(source, 20)] == vocabulary(target, 20)
    with pytest.raises(InputError, match="aligns 3 languages"):
        Aligner.load(tmp_path / "aligner")
