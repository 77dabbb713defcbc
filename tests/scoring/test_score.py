import math
import random
import warnings

import pytest
import sacrebleu
import torch

from tensorparse.dense import kernels
from tensorparse.dense.fused import choice
from tensorparse.errors import ChartTooLarge, InputError, TensorParseWarning
from tensorparse.grammar.grammar import Grammar
from tensorparse.scoring import long_pairs, user_grammar
from tensorparse.scoring.likeness import LikenessGrammar
from tensorparse.scoring.score import score
from tests.distributions.alignments import alignments, inversions

REFERENCE = "Pat asked Sandy on Friday about the man from Oslo."
T1 = "On Friday, Pat asked Sandy about the man from Oslo."
T2 = "Pat from Oslo asked Sandy on Friday about the man."

# A phrase of the sentence may move to its front. A noun's own modifier stays with the noun.
ALTERNATIONS = """
S / S -> NP^1 V^2 NP^3 PP^4 PP^5 "." / NP^1 V^2 NP^3 PP^4 PP^5 "."      [0.7]
S / S -> NP^1 V^2 NP^3 PP^4 PP^5 "." / PP^4 "," NP^1 V^2 NP^3 PP^5 "."  [0.3]
PP / PP -> P^1 NP^2 / P^1 NP^2
NP / NP -> NP^1 PP^2 / NP^1 PP^2  [0.5]
NP / NP -> "the" "man" / "the" "man"
V / V -> "asked" / "asked"
""" + "".join(
    f'{label} / {label} -> "{word}" / "{word}"\n'
    for label, words in (("NP", "Pat Sandy Friday Oslo"), ("P", "on about from"))
    for word in words.split()
)


@pytest.fixture(scope="module")
def grammar():
    return Grammar.from_string(ALTERNATIONS)


def test_the_papers_example_comes_out_the_right_way_round(grammar):
    bleu = [sacrebleu.sentence_bleu(text, [REFERENCE]).score for text in (T1, T2)]
    assert bleu == pytest.approx([54.5, 66.4], abs=0.05)
    found = score([T1, T2], [REFERENCE] * 2, grammar)
    assert found.lines == pytest.approx([(0.3 * 0.5) ** (1 / 23), 0])
    first, second = found.multitrees()
    assert first.text(1) == "on Friday , Pat asked Sandy about the man from Oslo ."
    assert second is None


def test_the_boolean_answer(grammar):
    found = score(
        [T1, T2, REFERENCE, "", "Pat slept."], [REFERENCE] * 5, grammar, measure="boolean"
    )
    assert (found.lines, found.corpus) == ([1, 0, 1, 0, 0], 0.4)


def test_a_score_is_a_share_of_sums_over_all_alignments():
    def inside(first, second):
        gains = LikenessGrammar().gains([(first, second)])[0].tolist()
        weights = [
            sum(gains[i][j] for i, j in zip(sources, targets, strict=True))
            - 3 * inversions(targets)
            for sources, targets in alignments(len(first), len(second))
        ]
        return math.log(sum(map(math.exp, weights)))

    reference, translation = ("the", "cats", "sat", "down"), ("down", "sat", "a", "cat", ".")
    ideal = (2 * inside(reference, reference) + inside(translation, translation)) / 3
    (found,) = score(["Down sat a cat."], ["The cats sat down"]).lines
    assert found == pytest.approx(inside(reference, translation) / ideal, rel=1e-5)


def test_worse_translations_score_less():
    texts = [
        "The committee approved the proposal on Monday.",
        "On Monday the committee approved the proposal.",
        "On Monday the comittee approves the proposals.",
        "On Monday the board accepted the plan.",
        "Zebras fly",
        "",
    ]
    lines = score(texts, [texts[0]] * 6).lines
    assert lines == sorted(set(lines), reverse=True) and (lines[0], lines[-1]) == (1, 0)


def test_long_and_short_sentences_compare():
    generator = random.Random(0)
    words = ["".join(generator.choices("abcdefghijklmnopqrstuvwxyz", k=5)) for _ in range(190)]
    changed = [words[150 + i // 4] if i % 4 == 3 else word for i, word in enumerate(words[:150])]
    sizes = 8, 24, 150
    lines = score(*([" ".join(side[:n]) for n in sizes] for side in (changed, words))).lines
    assert lines == pytest.approx([0.75] * 3, abs=0.03)


def test_no_translation_outscores_the_reference_and_every_score_is_finite():
    generator = random.Random(0)
    words = ["a", "a", "aa", "the", "then", "there", ",", "東京", "\x00", "[x]", "\u200b", "é" * 99]
    texts = [" ".join(generator.choices(words, k=generator.randrange(7))) for _ in range(16)]
    texts += ["a " * count for count in (1, 2, 9, 10)]
    for reference in texts[::4]:
        own, *others = score([reference, *texts], [reference] * 21).lines
        assert own == 1 and all(0 <= other <= 1 for other in others)


@pytest.mark.parametrize("measure", ["inside", "edit-distance"])
def test_one_word_against_hundreds(measure):
    long = " ".join(f"{number}" for number in range(100, 500))
    found = score(["450", long, ""], [long, "450", long], measure=measure)
    assert [tree.links() for tree in found.multitrees()] == [[(350, 0)], [(0, 350)], []]
    assert found.lines[0] > found.lines[2] and all(map(math.isfinite, found.lines))


def test_pieces_keep_a_swap_of_long_blocks_and_nearly_the_whole_sum(monkeypatch):
    words = [letter * 4 for letter in "abcdefghijklmnopqrstuvwx"]
    pair = tuple(words), tuple(words[10:] + words[:10])
    (whole,) = LikenessGrammar().inside([pair])
    monkeypatch.setattr(long_pairs, "EXACT_LENGTH", 10)
    (cut,) = LikenessGrammar().inside([pair])
    assert whole - 0.1 < cut < whole
    assert LikenessGrammar().best_links([pair]) == [[(i, (i + 14) % 24) for i in range(24)]]


def test_the_best_reference_counts_and_a_blank_one_does_not():
    found = score(["a red car", "", ""], [["a bus", "a red van", ""], ["", "a bus"], ["", " "]])
    assert found.lines == [*score(["a red car"], ["a red van"]).lines, 0, 1]
    assert found.corpus == pytest.approx(sum(found.lines) / 3)
    assert found.multitrees()[0].text(0) == "a red van"
    assert score([], []).lines == []


def test_no_tensor_is_made_on_the_default_device():
    wanted = score([T1], [REFERENCE])
    with torch.device("meta"):
        assert score([T1], [REFERENCE]).lines == wanted.lines


def test_a_pair_that_does_not_fit_leaves_the_others_their_scores(grammar, monkeypatch):
    def parse(grammar, pairs, parse=user_grammar.parse):
        if any(len(translation) == 11 for _, translation in pairs):
            raise ChartTooLarge("the chart needs 1 TB")
        return parse(grammar, pairs)

    monkeypatch.setattr(user_grammar, "parse", parse)
    with pytest.warns(TensorParseWarning, match='starts "Pat asked .* 1 TB'):
        assert score([REFERENCE, T1], [REFERENCE] * 2, grammar, measure="boolean").lines == [0, 1]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("a b", ["a b"]), {}, "hypotheses must be a list"),
        ((["a", "b"], [["a", "b"]]), {}, "2 hypotheses but 1 entries"),
        (([["a"]], ["a"]), {}, r"hypotheses\[0\] must be a string"),
        ((["a"], [[]]), {}, r"references\[0\] must be one or more strings"),
        ((["a"], [None]), {}, r"references\[0\] must be a list"),
        ((["a"], ["a"], 3), {}, "model must be"),
        ((["a"], ["a"]), {"measure": "bleu"}, "measure must be one of"),
        ((["a"], ["a"]), {"measure": "boolean"}, "needs a grammar file"),
        ((["a"], ["a"], "model"), {"measure": "edit-distance"}, "takes no model"),
    ],
)
def test_faults_are_named(arguments, options, message):
    with pytest.raises(InputError, match=message):
        score(*arguments, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [("S -> 'a'", "two components"), ('S / S -> S^1 / S^1\nS / S -> "a" / "a"', "infinite weight")],
)
def test_grammars_that_cannot_score_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        score(["a"], ["a"], Grammar.from_string(text))


def test_thai_is_compared_by_grapheme_clusters():
    yesterday, i_went, to_buy = "เมื่อวานนี้", "ฉันไปตลาดกับแม่", "เพื่อซื้อผักและผลไม้"
    moved, half_wrong = i_went + to_buy + yesterday, yesterday + i_went + "หมาดำวิ่งเร็วบนถนนใหญ่"
    right, wrong = score([moved, half_wrong], [yesterday + i_went + to_buy] * 2).lines
    assert right > 0.95 and 0.5 < wrong < 0.75


def test_a_grammar_file_gets_clusters_only_if_it_knows_them():
    rules = 'S / S -> "东" "京" / "东京"'
    assert score(["东京"], ["东京"], Grammar.from_string(rules), measure="boolean").lines == [1]


@pytest.mark.parametrize("letters", [5, 12, 40])
@pytest.mark.parametrize("middle", [30, 45])
def test_cuts_follow_the_match_where_tokens_repeat(letters, middle):
    draws, alphabet = random.Random(letters), [chr(ord("ก") + n) for n in range(letters)]
    tokens = draws.choices(alphabet, k=90)
    reference, swapped = "".join(tokens), "".join(tokens[middle:] + tokens[:middle])
    half_wrong = "".join(tokens[:45] + draws.choices(alphabet, k=45))
    right, wrong = score([swapped, half_wrong], [reference] * 2).lines
    assert right > 0.95 and right > wrong
    assert score([swapped], [reference], measure="edit-distance").lines == [-1]


@pytest.mark.parametrize("order", [(2, 1, 0), (3, 2, 1, 0), (3, 1, 2, 0)])
@pytest.mark.parametrize("seed", range(3))
def test_a_block_that_stays_does_not_hide_the_moves_of_the_others(order, seed):
    draws, alphabet = random.Random(seed), [chr(ord("ぁ") + n) for n in range(60)]
    tokens = draws.choices(alphabet, [1 / rank for rank in range(2, 62)], k=96)
    size = len(tokens) // len(order)
    moved = "".join("".join(tokens[block * size : (block + 1) * size]) for block in order)
    assert score([moved], ["".join(tokens)]).lines[0] > 0.95


@pytest.mark.parametrize("length", [7, 70])
def test_links_join_equal_words_whichever_side_is_longer(length):
    long = [f"{n}" for n in range(length)]
    short = [word for n, word in enumerate(long) if n % 4 != 1]
    links = [(long.index(word), j) for j, word in enumerate(short)]
    texts = " ".join(long), " ".join(short)
    for measure in "inside", "edit-distance":
        omitted, added = score(texts[::-1], texts, measure=measure).multitrees()
        assert omitted.links() == links
        assert added.links() == [(j, i) for i, j in links]


def test_only_a_users_own_scores_are_said_to_need_float64(monkeypatch):
    monkeypatch.setattr(kernels, "_has_warned", False)
    words = tuple(letter * 12 for letter in "abcdefghijklmnop")
    shuffled = words[1::2] + words[::2]
    grammar = LikenessGrammar()
    itg = grammar.itg(grammar.gains([(words, shuffled)]), torch.tensor([[16, 16]]))
    with choice.kernels("tensors"):
        with warnings.catch_warnings(action="error"):
            score([" ".join(shuffled)], [" ".join(words)])
        with pytest.warns(TensorParseWarning, match="float64"):
            itg.log_partition()
