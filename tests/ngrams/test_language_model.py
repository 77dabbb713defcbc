import itertools
import math
import random
import tracemalloc
from collections import Counter, defaultdict

import pytest
import safetensors.torch
import torch

from tensorparse.dense.fused.choice import kernels
from tensorparse.errors import FormatError, InputError
from tensorparse.formats import disk_columns
from tensorparse.formats.arpa import BEGIN, END
from tensorparse.formats.text import read_lines
from tensorparse.ngrams import counting, ngram_trie
from tensorparse.ngrams import kneser_ney as smoothing
from tensorparse.ngrams.boundary_words import EMPTY
from tensorparse.ngrams.language_model import LanguageModel
from tensorparse.ngrams.stored_model import StoredLanguageModel
from tensorparse.runtime.numbered_text import NumberedText
from tests.ngrams.plain_language_model import PlainModel, random_sentences


@pytest.mark.parametrize("seed", range(10))
def test_scores_equal_backing_off_word_by_word(seed, tmp_path):
    rng = random.Random(seed)
    plain = PlainModel.random(rng, "abc", order=1 + seed % 5)
    sentences = random_sentences(rng, "abcz", 50)
    scores = plain.in_tensors(tmp_path).word_log10_probs(sentences)
    for sentence, words in zip(sentences, scores, strict=True):
        assert words.tolist() == pytest.approx(plain.word_scores(sentence), abs=1e-4)


@pytest.mark.parametrize("bos, eos", [(False, True), (True, False), (False, False)])
def test_either_marker_can_be_left_out(bos, eos, tmp_path):
    rng = random.Random(0)
    plain = PlainModel.random(rng, "abc", order=4)
    model, sentences = plain.in_tensors(tmp_path), random_sentences(rng, "abcz", 50)
    expected = [plain.word_scores(sentence, bos, eos) for sentence in sentences]
    found = torch.cat(model.word_log10_probs(sentences, bos=bos, eos=eos)).tolist()
    assert found == pytest.approx(sum(expected, []), abs=1e-4)
    totals = model.log10_prob(sentences, bos=bos, eos=eos).tolist()
    assert totals == pytest.approx(list(map(sum, expected)), abs=1e-4)
    perplexity = 10 ** (-sum(totals) / len(found))
    assert model.perplexity(sentences, bos=bos, eos=eos) == pytest.approx(perplexity)


@pytest.mark.parametrize("seed", range(10))
def test_joining_pieces_in_any_order_gives_the_sentence_score(seed, tmp_path):
    rng = random.Random(seed)
    plain = PlainModel.random(rng, "abc", order=1 + seed % 5)
    model = plain.in_tensors(tmp_path)
    algebra, sentences = model.boundary_words, random_sentences(rng, "abcabcz", 200)
    rows = []
    for sentence in sentences:
        rows.append(row := [BEGIN, *algebra.word_ids(sentence), END])
        while len(row) < 12:
            row.insert(rng.randint(0, len(row)), -1)
    words = torch.tensor(rows)
    pieces = list(algebra.word_states[words].masked_fill(words < 0, EMPTY).T)
    totals = algebra.word_scores[words].masked_fill(words < 0, 0).sum(1)
    while len(pieces) > 1:
        seam = rng.randrange(len(pieces) - 1)
        with kernels("tensors"):
            joined, scores = algebra.join(pieces[seam], pieces[seam + 1])
        with kernels("fused"):
            fused = algebra.join(pieces[seam], pieces[seam + 1])
        assert fused[0].equal(joined) and fused[1].equal(scores)
        pieces[seam : seam + 2] = [joined]
        totals += scores
    assert totals.tolist() == pytest.approx([plain.score(s) for s in sentences], abs=1e-4)


def kneser_ney(sentences, order):
    """Chen and Goodman's formulas over dictionaries."""
    padded = [("<s>", *sentence, "</s>") for sentence in sentences]
    windows = (
        (s, i, n) for s in padded for n in range(1, order + 1) for i in range(len(s) - n + 1)
    )
    raw = Counter(s[i : i + n] for s, i, n in windows)
    counts = Counter(gram[1:] for gram in raw if len(gram) > 1)
    counts.update({g: c for g, c in raw.items() if len(g) == order or g[0] == "<s>"})
    del counts["<s>",]
    seen = Counter((len(gram), count) for gram, count in counts.items())
    followers = defaultdict(list)
    for gram, count in counts.items():
        followers[gram[:-1]].append(count)

    def discount(n, count):
        k = min(count, 3)
        y = seen[n, 1] / (seen[n, 1] + 2 * seen[n, 2])
        return k and k - (k + 1) * y * seen[n, k + 1] / seen[n, k]

    def prob(gram):
        lower = prob(gram[1:]) if len(gram) > 1 else 1 / (len(followers[()]) + 1)
        if not (others := followers[gram[:-1]]):
            return lower
        freed = sum(discount(len(gram), count) for count in others)
        return (counts[gram] - discount(len(gram), counts[gram]) + freed * lower) / sum(others)

    return prob


def test_estimation_equals_the_formulas():
    rng = random.Random(1)
    words, weights = [f"w{i}" for i in range(300)], [1 / (i + 1) for i in range(300)]
    text = [rng.choices(words, weights, k=rng.randrange(9)) for _ in range(420)]
    model, prob = LanguageModel.train(text[:400], order=3), kneser_ney(text[:400], 3)
    for sentence, scores in zip(text[400:], model.word_log10_probs(text[400:]), strict=True):
        padded = ("<s>", *sentence, "</s>")
        expected = [prob(padded[max(0, i - 2) : i + 1]) for i in range(1, len(padded))]
        assert (10**scores).tolist() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("order", [1, 2, 4, 7])
@pytest.mark.parametrize("text", [[""], ["a"], ["a b a", "b", "", "<s> a </s>"] * 2])
def test_every_history_has_a_proper_distribution(text, order):
    model = LanguageModel.train(text, order)
    words = [*model.vocabulary, "unseen"]
    for history in itertools.product(words, repeat=2):
        scores = model.word_log10_probs([history, *([*history, word] for word in words)])
        assert sum(10 ** float(row[2]) for row in scores) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("name", ["m.arpa", "m.arpa.gz", "m.safetensors"])
def test_a_saved_model_reads_back_whatever_its_words(name, tmp_path):
    words = ["<s>", "</s>", "<unk>", "<UNK>", "<U+003C>s>", "a b", "a\tb", "\\end\\", "-1", "é"]
    words += ["", "<U+2205>", "\u2028", "\xa0", "\n", "\0", "\f"]
    sentences = random_sentences(random.Random(0), words, 60)
    model = LanguageModel.train(sentences[:40], order=3)
    model.save(tmp_path / name)
    again = LanguageModel.load(tmp_path / name)
    assert again.vocabulary == model.vocabulary and set(again.vocabulary) == set(words)
    assert again.log10_prob(sentences).equal(model.log10_prob(sentences))


def test_a_text_in_many_blocks_on_disk_gives_the_same_model(tmp_path, monkeypatch):
    sentences = random_sentences(random.Random(0), "abcde", 200)
    LanguageModel.train(sentences, 5).save(tmp_path / "whole.arpa")
    monkeypatch.setattr(counting, "_WORDS_AT_ONCE", 50)
    monkeypatch.setattr(counting, "_MERGED_AT_ONCE", 300)
    monkeypatch.setattr(smoothing, "_NGRAMS_AT_ONCE", 70)
    monkeypatch.setattr(smoothing, "_ADJUSTED_AT_ONCE", 110)
    monkeypatch.setattr(disk_columns, "_HELD_BYTES", 100)
    monkeypatch.setattr(disk_columns, "WINDOW", 128)
    LanguageModel.train(iter(sentences), 5).save(tmp_path / "blocks.arpa")
    assert (tmp_path / "blocks.arpa").read_text() == (tmp_path / "whole.arpa").read_text()


def test_a_model_goes_from_columns_on_disk_to_a_file_that_loads(tmp_path, monkeypatch):
    sentences = random_sentences(random.Random(0), "abcde", 200)
    monkeypatch.setattr(disk_columns, "_HELD_BYTES", 100)
    monkeypatch.setattr(disk_columns, "WINDOW", 128)
    columns = smoothing.estimate_columns(NumberedText(zip(sentences), 1), 3, tmp_path)
    assert isinstance(columns["log10_probs"], disk_columns.DiskColumn)
    StoredLanguageModel(columns, "a model", torch.device("cpu")).save(tmp_path / "m.safetensors")
    scores = LanguageModel.load(tmp_path / "m.safetensors").log10_prob(sentences)
    assert scores.equal(LanguageModel.train(sentences, 3).log10_prob(sentences))


@pytest.mark.parametrize("order", [1, 2, 5])
def test_a_model_that_stays_in_its_files_joins_as_one_in_memory(order, tmp_path, monkeypatch):
    sentences = random_sentences(random.Random(0), "abcdefgh", 300)
    LanguageModel.train(sentences, order).save(tmp_path / "m.arpa")
    held = LanguageModel.load(tmp_path / "m.arpa").boundary_words
    monkeypatch.setattr(disk_columns, "_HELD_BYTES", 10)
    monkeypatch.setattr(ngram_trie, "_NGRAMS_AT_ONCE", 37)
    LanguageModel.train(sentences, order).save(tmp_path / "m.safetensors")
    stored = LanguageModel.load(tmp_path / "m.safetensors").boundary_words
    words = torch.randint(11, (6, 500), generator=torch.Generator().manual_seed(0))
    assert stored.word_scores.tolist() == pytest.approx(held.word_scores.tolist(), abs=1e-9)
    pieces = held.word_states[words[0]]
    for following in held.word_states[words[1:]]:
        with kernels("fused"):
            found, gains = stored.join(pieces, following)
        pieces, expected = held.join(pieces, following)
        assert found.equal(pieces) and gains.allclose(expected, rtol=0, atol=1e-9)


def test_loading_and_scoring_copy_no_long_column(tmp_path, monkeypatch):
    sentences = random_sentences(random.Random(0), "abcdefghijklmnop", 2000)
    model = LanguageModel.train(sentences, 5)
    model.save(tmp_path / "m.safetensors")
    monkeypatch.setattr(disk_columns, "_HELD_BYTES", 512)
    monkeypatch.setattr(disk_columns, "WINDOW", 64)
    tracemalloc.start()
    try:
        loaded = LanguageModel.load(tmp_path / "m.safetensors")
        scores = loaded.log10_prob(sentences[:3])
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert scores.equal(model.log10_prob(sentences[:3]))
    assert peak < (tmp_path / "m.safetensors").stat().st_size / 10


def test_damaged_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "m.safetensors"
    LanguageModel.train(["a b c", "c b a"]).save(path)
    whole = path.read_bytes()
    unsummed = whole.replace(b'"checksum"', b'"unsummed"')  # Older files have no checksum.
    for damaged, cause in [
        (whole[:-5], "damaged"),
        (b"", "damaged"),
        (whole.replace(b'"version":"2"', b'"version":"3"'), "format version 3"),
        (whole.replace(b"suffixes", b"suffixez"), "does not match its checksum"),
        (unsummed.replace(b"suffixes", b"suffixez"), "do not agree"),
        (safetensors.torch.save({"x": torch.zeros(1)}), "not a language model"),
    ]:
        path.write_bytes(damaged)
        with pytest.raises(FormatError, match=cause):
            LanguageModel.load(path)
    rng = random.Random(0)
    for _ in range(150):
        damaged = bytearray(unsummed)
        damaged[rng.randrange(len(whole))] = rng.randrange(256)
        path.write_bytes(damaged)
        try:
            model = LanguageModel.load(path)
        except FormatError:
            continue
        assert math.isfinite(model.log10_prob(["a b c z"]).item())


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="no sentences"):
        LanguageModel.train([])
    with pytest.raises(InputError, match="order"):
        LanguageModel.train(["a"], order=0)
    with pytest.raises(InputError, match="not one string"):
        LanguageModel.train(["a"]).log10_prob("a a")
    assert LanguageModel.train(["a"]).log10_prob([]).shape == (0,)


def test_kenlms_scores(data):
    model = LanguageModel.load(data / "arpa" / "test.arpa")
    expected = [-0.484652, -0.348837, -0.015527, -0.003061, -4.040054, -1.330523]
    (scores,) = model.word_log10_probs(["looking on a little the"])
    assert scores.tolist() == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("corpus, side, lmplz", [("multi30k", "de", 53.8), ("tanaka", "en", 21.9)])
def test_perplexities_of_lmplz(data, corpus, side, lmplz):
    model = LanguageModel.train(read_lines(data / corpus / f"train.{side}.gz"), order=4)
    perplexity = model.perplexity(read_lines(data / corpus / f"test.{side}"))
    assert perplexity == pytest.approx(lmplz, abs=0.05)
