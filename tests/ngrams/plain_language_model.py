"""A back-off model over a dictionary, as ARPA defines it."""

from tensorparse.ngrams.language_model import LanguageModel


def random_sentences(rng, words, count):
    return [rng.choices(words, k=rng.randrange(9)) for _ in range(count)]


class PlainModel:
    def __init__(self, entries, order):
        self.entries, self.order = entries, order

    @classmethod
    def random(cls, rng, words, order):
        """N-grams whose prefixes and suffixes may be missing, with back-offs of either sign."""
        grams = {(word,) for word in [*words, "<s>", "</s>", "<unk>"]}
        for _ in range(25 * (order - 1)):
            gram = rng.choices([*words, *words, "<unk>"], k=rng.randint(2, order))
            gram[0] = "<s>" if rng.random() < 0.2 else gram[0]
            gram[-1] = "</s>" if rng.random() < 0.2 else gram[-1]
            grams.add(tuple(gram))
        scores = ((rng.uniform(-3, 0), rng.choice([0, rng.uniform(-2, 0.5)])) for _ in grams)
        return cls(dict(zip(sorted(grams), scores, strict=True)), order)

    def in_tensors(self, folder):
        levels = [[g for g in self.entries if len(g) == n + 1] for n in range(self.order)]
        lines = ["\\data\\", *(f"ngram {n + 1}={len(grams)}" for n, grams in enumerate(levels))]
        for n, grams in enumerate(levels):
            lines.append(f"\\{n + 1}-grams:")
            lines += [f"{self.entries[g][0]}\t{' '.join(g)}\t{self.entries[g][1]}" for g in grams]
        (folder / "plain.arpa").write_text("\n".join([*lines, "\\end\\"]))
        return LanguageModel.load(folder / "plain.arpa")

    def word_scores(self, sentence, bos=True, eos=True):
        known = [w if (w,) in self.entries else "<unk>" for w in sentence]
        words = (*["<s>"] * bos, *known, *["</s>"] * eos)
        return [self._last_word(words[: i + 1][-self.order :]) for i in range(bos, len(words))]

    def score(self, sentence):
        return sum(self.word_scores(sentence))

    def _last_word(self, gram):
        if gram in self.entries:
            return self.entries[gram][0]
        return self.entries.get(gram[:-1], (0, 0))[1] + self._last_word(gram[1:])
