import itertools
import math

import pytest

from tensorparse.alignment.words.aligner import Aligner
from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.scoring import paraphrases
from tensorparse.scoring.paraphrases import ParaphraseGrammar
from tensorparse.scoring.score import score

SYNONYMS = [("big", "large"), ("small", "little"), ("quick", "fast")]
NOUNS, VERBS = ["dog", "cat", "bird", "horse"], ["runs", "sleeps", "eats"]
SEGMENTS = [
    [f"A {adjective} {noun} {verb}." for adjective in adjectives]
    for adjectives, noun, verb in itertools.product(SYNONYMS, NOUNS, VERBS)
]


@pytest.fixture(scope="module")
def grammar():
    return ParaphraseGrammar.train(SEGMENTS[1:])


def test_the_translations_of_a_segment_may_be_an_iterator(grammar):
    assert grammar.likelihood(map(iter, SEGMENTS[:2])) == grammar.likelihood(SEGMENTS[:2])


def test_it_learns_synonyms_that_spelling_cannot_show(grammar):
    texts = ["A big dog runs.", "A large dog runs.", "A small dog runs."]
    same, synonym, other = score(texts, [texts[0]] * 3, grammar).lines
    assert same == 1 and synonym > other + 0.1
    _, synonym, other = score(texts, [texts[0]] * 3).lines
    assert synonym < other + 0.05


def test_new_words_still_match_themselves(grammar):
    texts = ["Zebras graze here.", "Zebras doze here.", "Lions doze there!", ""]
    lines = score(texts, [texts[0]] * 4, grammar).lines
    assert lines == sorted(set(lines), reverse=True)


def test_training_raises_the_held_out_likelihood(grammar):
    found = grammar.likelihood(SEGMENTS[:1])
    assert 0 > found.trained > found.identity > found.unigram and found.pairs == 2


def test_the_likelihood_is_of_a_distribution_over_translations(grammar, monkeypatch):
    # Take the pairs as they are given, and not in both directions.
    monkeypatch.setattr(paraphrases, "_neighbouring_pairs", lambda pairs, split: pairs)
    total = sum(
        math.exp(grammar.likelihood([(("big", "dog"), (word,))]).trained)
        for word in grammar.aligner.lexicon.target.words
    )
    assert total == pytest.approx(1, abs=1e-4)


def test_it_is_saved_and_never_over_something_else(grammar, tmp_path):
    grammar.save(tmp_path / "model")
    texts = SEGMENTS[0][:1], SEGMENTS[0][1:]
    for path in tmp_path / "model", tmp_path / "model" / "aligner.safetensors":
        assert score(*texts, path).lines == score(*texts, grammar).lines
    with pytest.raises(InputError, match="already holds a model"):
        grammar.save(tmp_path / "model")
    grammar.save(tmp_path / "model", overwrite=True)
    with pytest.raises(InputError, match="neither empty nor a paraphrase grammar"):
        grammar.save(tmp_path, overwrite=True)
    with pytest.raises(FormatError, match="has no aligner.safetensors"):
        ParaphraseGrammar.load(tmp_path)


def test_a_bilingual_model_gets_a_warning(tmp_path):
    Aligner.train([("a house", "ein Haus")], passes=(1, 0, 0)).save(tmp_path / "aligner")
    with pytest.warns(TensorParseWarning, match="two languages"):
        ParaphraseGrammar.load(tmp_path / "aligner")


@pytest.mark.parametrize(
    ("translations", "message"),
    [(["a b"], "list of strings"), ([["a", 3]], "only strings"), ([["a", ""]], "no segment has")],
)
def test_faults_are_named(translations, message):
    with pytest.raises(InputError, match=message):
        ParaphraseGrammar.train(translations)


def test_a_grammar_splits_thai_as_its_training_text_was_split():
    def words(grammar):
        return score(["หมา ใหญ่"], ["หมา โต"], grammar).multitrees()[0].words(1)

    pairs = [("หมา โต", "หมา ใหญ่"), ("แมว โต", "แมว ใหญ่")]
    assert words(ParaphraseGrammar.train(pairs)) == ["ห", "ม", "า", "ใ", "ห", "ญ่"]
    assert words(ParaphraseGrammar(Aligner.train(pairs))) == ["หมา", "ใหญ่"]
