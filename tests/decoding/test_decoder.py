import math
import random
from itertools import pairwise

import pytest
import torch

import tensorparse as tp
from tensorparse.decoding import decoder as decoder_module
from tensorparse.dense.fused.choice import kernels
from tensorparse.errors import ChartTooLarge, InputError, TensorParseWarning
from tensorparse.formats.plf import parse_lattice
from tensorparse.formats.text import read_lines
from tensorparse.structures.table import ProductionTable

RULES = """
[X] ||| ein ||| a ||| F=-1
[X] ||| ein ||| one ||| F=-0.5
[X] ||| Hund ||| dog ||| F=-0.25
[X] ||| [X,1] bellt ||| [1] barks ||| F=-0.5 G=1
[X] ||| [X,1] bellt ||| barks [1] ||| F=-0.25
[X] ||| ein Hund ||| a dog ||| F=-1.5
"""
WEIGHTS = {"F": 1.0, "Glue": -0.1, "PassThrough": -5.0, "WordPenalty": 0.5, "LanguageModel": 2.0}
TEXT = ["a dog barks", "a cat", "one Bello barks"]
MODEL = tp.LanguageModel.train(TEXT, order=3)
PAIRED = """
S / S / S -> S^1 X^2 / S^1 X^2 / S^1 X^2
S / S / S -> X^1 / X^1 / X^1
X / X / X -> "ein" / "un" / "a"
X / X / X -> "Hund" / "chien" / "dog"  [0.5]
"""


def hiero(**options):
    options = {"weights": WEIGHTS, "glue": True, "pass_through": True} | options
    return tp.Grammar.from_string(RULES, **options)


def weighed(translation, weights):
    return sum(weights.get(name, 0) * value for name, value in translation.features.items())


def test_the_features_of_a_translation():
    (found,) = tp.Decoder(hiero(), {1: MODEL}).translate([("ein Hund bellt", None)])
    assert [translation.text for translation in found] == ["a dog barks"]
    assert found[0].features == pytest.approx(
        {
            "F": -1.75,
            "G": 1,
            "Glue": 1,
            "WordPenalty": -3 / math.log(10),
            "LanguageModel": MODEL.log10_prob(["a dog barks"]).item(),
            "LanguageModel_OOV": 0,
        }
    )
    assert found[0].score == pytest.approx(weighed(found[0], WEIGHTS))


def test_a_copied_word_is_scored_as_itself():
    weights = WEIGHTS | {"LanguageModel_OOV": -3.0, "F": 2.0}
    inputs = [(f"ein {name} bellt", None) for name in ("Bello", "Rex", "<s>", "[x]")]
    lists = tp.Decoder(hiero(), {1: MODEL}, weights).translate(inputs, k=6, trees=True)
    assert [found[0].features["LanguageModel_OOV"] for found in lists] == [0, 1, 1, 1]
    assert lists[0][0].text == "one Bello barks" and "<s>" in lists[2][0].outputs[0]
    for (source, _), found in zip(inputs, lists, strict=True):
        assert len({translation.text for translation in found}) == 6
        for translation in found:
            assert translation.score == pytest.approx(weighed(translation, weights), abs=1e-5)
            assert (translation.tree.text(0), translation.tree.text(1)) == (
                source,
                translation.text,
            )


@pytest.mark.parametrize("models", [{}, {1: MODEL}])
def test_a_model_of_no_weight_gives_the_parsers_distinct_outputs(models):
    grammar, inputs = hiero(weights=WEIGHTS | {"LanguageModel": 0}), [("ein Hund bellt ein", None)]
    (found,) = tp.Decoder(grammar, models, beam=None).translate(inputs, k=1000)
    (trees,) = tp.parse(grammar, inputs).topk_distinct(1000)
    assert len(trees) > 30
    expected = {tree.text(1): tree.score for tree in trees}
    assert {t.text: t.score for t in found} == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("models", [{}, {1: MODEL}])
def test_a_lattice_has_its_cost_as_a_feature(models):
    lattice = parse_lattice("((('ein', -1, 1), ('Rex', -0.5, 1),), (('Hund', -2, 1),),)")
    weights = WEIGHTS | {"LatticeCost_0": 3.0}
    (found,) = tp.Decoder(hiero(), models, weights).translate([(lattice, None)], k=9)
    assert {t.features["LatticeCost_0"] for t in found} == {-3.0, -2.5}
    assert [t.score for t in found] == pytest.approx([weighed(t, weights) for t in found])


@pytest.mark.parametrize("k", [1, 3])
def test_inputs_with_no_parse_leave_the_others_alone(k):
    decoder = tp.Decoder(hiero(pass_through=False), {1: MODEL})
    inputs = [("", None), ("ein Hund", None), ("Katze", None), ("bellt", None)]
    assert [bool(found) for found in decoder.translate(inputs, k)] == [False, True, False, False]
    assert decoder.translate(inputs[:1], k) == decoder.translate(inputs[2:3], k) == [[]]
    assert decoder.translate([], k) == []
    assert decoder.why_not(inputs[2]) == "unknown word: Katze"


def test_a_batch_that_does_not_fit_is_halved(monkeypatch):
    decoder = tp.Decoder(hiero(), {1: MODEL})
    inputs = [(text, None) for text in ("ein", "Hund", "ein Hund bellt", "ein Hund")]
    expected, search = decoder.translate(inputs), tp.Decoder._search

    def small_search(self, texts, *rest):
        if sum(len(text[0]) for text in texts) > 2:
            raise ChartTooLarge("too large")
        return search(self, texts, *rest)

    monkeypatch.setattr(tp.Decoder, "_search", small_search)
    with pytest.warns(TensorParseWarning, match="too large"):
        assert decoder.translate(inputs) == [*expected[:2], [], expected[3]]


def test_long_lines_of_several_inputs_are_cut(monkeypatch):
    monkeypatch.setattr(decoder_module, "_LONGEST_SPAN", 4)
    grammar = tp.Grammar.from_string(PAIRED)
    grammar.glue[:2] = True
    inputs = [("ein Hund " * 5, "un chien " * 5, None), ("ein", "un", None)]
    with pytest.warns(TensorParseWarning, match="cut into parts"):
        (long,), (short,) = tp.Decoder(grammar).translate(inputs, k=2, trees=True)
    assert (long.text, short.text) == (" ".join(["a dog"] * 5), "a")
    assert long.tree.words(1) == inputs[0][1].split() and long.tree.text(2) == long.text
    assert long.score == long.features["Grammar"] == pytest.approx(5 * math.log(0.5))


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="k must"):
        tp.Decoder(hiero()).translate([("ein", None)], k=0)
    with pytest.raises(InputError, match="nothing to translate"):
        tp.Decoder(hiero()).translate([("ein", "a")])
    with pytest.raises(InputError, match="not finite"):
        tp.Decoder(hiero(), weights={"F": math.nan})
    with pytest.raises(InputError, match="must be a LanguageModel"):
        tp.Decoder(hiero(), {1: "lm.arpa"})
    with pytest.warns(TensorParseWarning, match="lack LanguageModel"):
        tp.Decoder(hiero(), {1: MODEL}, {"F": 1.0})


def test_cdecs_best_scores(data):
    folder = data / "hiero-bn-en"
    options = {"weights": folder / "weights", "glue": True, "max_span": 10, "pass_through": True}
    grammar = tp.Grammar.load(folder / "grammar.gz", **options)
    decoder = tp.Decoder(grammar, {1: tp.LanguageModel.load(folder / "lm.arpa.gz")})
    lists = decoder.translate([(line, None) for line in read_lines(folder / "source.txt")])
    theirs = [float(line.rpartition("|||")[2]) for line in read_lines(folder / "best.txt")]
    gaps = [found[0].score - score for found, score in zip(lists, theirs, strict=True)]
    assert sum(abs(gap) < 0.02 for gap in gaps) >= 95 and max(gaps) < 0.02


def test_no_tensor_is_made_on_the_default_device():
    grammar, inputs = hiero(), [("ein Rex bellt", None)]
    expected = tp.Decoder(grammar, {1: MODEL}).translate(inputs, k=3)
    with torch.device("meta"):
        model = tp.LanguageModel.train(TEXT, order=3, device="cpu")
        assert tp.Decoder(grammar, {1: model}).translate(inputs, k=3) == expected


def ambiguous_task(seed):
    """A random Hiero grammar with a language model, and inputs that overflow any small beam."""
    draw, rules = random.Random(seed), []
    for shape in ["w"] * 40 + ["w w", "w 1", "1 w", "1 w 2"] * 25:
        source = [draw.choice("abcd") if x == "w" else f"[X,{x}]" for x in shape.split()]
        target = [f"[{x}]" for x in shape.split() if x != "w"]
        target += draw.choices("pqrstuv", k=draw.randint(1, 2))
        draw.shuffle(target)
        rules.append(f"[X] ||| {' '.join(source)} ||| {' '.join(target)} ||| F={-draw.random()}")
    grammar = tp.Grammar.from_string(
        "\n".join(rules), weights=WEIGHTS, glue=True, pass_through=True
    )
    model = tp.LanguageModel.train([draw.choices("pqrstuv", k=6) for _ in range(40)], order=4)
    return grammar, model, [(draw.choices("abcd", k=n), None) for n in (1, 4, 7, 9, 9)]


def task_with_gaps(seed):
    """Likewise, with a gap in the input of some links, and one or two in the output of others."""
    draw = random.Random(seed)
    fan_outs = {"X": (1, 1), "In": (2, 1), "Out": (1, 2), "Three": (1, 3)}
    productions = [tp.Production.coindexed(("X", "X"), *[[("X", 1), ("X", 2)]] * 2)]
    productions += [tp.Production.coindexed(("X", "X"), [word], ["p"]) for word in "abcd"]

    def side(name, children, component, words):
        links = [link for link in children for _ in range(fan_outs[link[0]][component])]
        gaps = [None] * (fan_outs[name][component] - 1)
        symbols = [*links, *gaps, draw.choice(words)]
        draw.shuffle(symbols)
        # A word parts two pieces of one link, and fills a piece that would be empty.
        parted = []
        for before, symbol in pairwise([None, *symbols, None]):
            parted += [draw.choice(words), symbol] if before == symbol else [symbol]
        return parted[:-1]

    for name in draw.choices(list(fan_outs), k=250):
        children = [
            (draw.choice(list(fan_outs)), n) for n in range(1, draw.choice([1, 1, 2, 2, 3]))
        ]
        if sum(child == "X" for child, _ in children) + 1 >= len(children):
            sides = side(name, children, 0, "abcd"), side(name, children, 1, "pqrstuv")
            productions.append(tp.Production.coindexed((name, name), *sides))
    # The rewards for gaps offset what their further words cost.
    log_weights = torch.tensor([5.0 * len(x.arrays[1]) - 5 - draw.random() for x in productions])
    grammar = tp.Grammar(ProductionTable.from_productions(productions), log_weights, ("X", "X"))
    model = tp.LanguageModel.train([draw.choices("pqrstuv", k=6) for _ in range(40)], order=4)
    return grammar, model, [(draw.choices("abcd", k=n), None) for n in (1, 4, 7, 9, 9)]


@pytest.mark.parametrize(("beam", "k"), [(2, 1), (100, 1), (40, 30)])
def test_outputs_with_gaps_are_scored_as_their_strings_are(beam, k):
    grammar, model, inputs = task_with_gaps(beam)
    found = []
    for choice in "tensors", "fused":
        with kernels(choice):
            lists = tp.Decoder(grammar, {1: model}, beam=beam).translate(inputs, k, trees=True)
        found.append([translation for own in lists for translation in own])
    plain, fused = found
    assert [t.score for t in fused] == pytest.approx([t.score for t in plain], abs=1e-9)
    of_strings = model.log10_prob([t.tree.words(1) for t in fused]) * math.log(10)
    of_trees = [sum(grammar.log_weights[node.rule] for node in t.tree.nodes()) for t in fused]
    expected = (of_strings + torch.stack(of_trees)).tolist()
    assert [t.score for t in fused] == pytest.approx(expected, abs=1e-4)
    assert {"Out", "Three"} <= {node.label[0] for t in fused for node in t.tree.nodes()}


@pytest.mark.parametrize(("beam", "k"), [(1, 1), (20, 1), (300, 1), (40, 30)])
def test_the_fused_loop_keeps_what_tensors_keep(beam, k):
    grammar, model, inputs = ambiguous_task(beam)
    found = []
    for choice in "tensors", "fused":
        with kernels(choice):
            lists = tp.Decoder(grammar, {1: model}, beam=beam).translate(inputs, k)
        found.append([translation for own in lists for translation in own])
    plain, fused = found
    assert [t.score for t in fused] == pytest.approx([t.score for t in plain], abs=1e-9)
    assert [t.score for t in fused] == pytest.approx([weighed(t, WEIGHTS) for t in fused], abs=1e-4)
    assert len(fused) > k


def test_batches_side_by_side_give_what_one_thread_gives(monkeypatch, threads):
    monkeypatch.setattr(decoder_module, "_BATCH_WORDS", 10)
    grammar, model, inputs = ambiguous_task(0)
    found = []
    for count in 1, 3:
        threads(count)
        found.append(tp.Decoder(grammar, {1: model}, beam=30).translate(inputs, k=3))
    assert found[0] == found[1]
