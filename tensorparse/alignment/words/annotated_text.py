"""Gold links for a text that is preprocessed before it is aligned."""

from collections.abc import Iterable, Iterator

from tensorparse.alignment.words.bitext import ParallelLine
from tensorparse.alignment.words.gold_links import GivenGold, checked_gold, require_two_components
from tensorparse.errors import InputError
from tensorparse.formats.links import GoldLinks
from tensorparse.formats.sentences import tokens_of
from tensorparse.runtime.numbered_text import NumberedText


class AnnotatedText:
    """Passes on a caller's lines, once, and notes their lengths, which the gold links refer to.

    The reader of the lines may drop those with an empty side, as a translator's training does.
    """

    def __init__(self, lines: Iterable[ParallelLine], gold: GivenGold) -> None:
        self._lines, self._gold = lines, gold
        self._lengths: list[tuple[int, int]] = []

    def __iter__(self) -> Iterator[ParallelLine]:
        for line in self._lines:
            yield line
            # By now the reader has refused a line of the wrong form, in its own words.
            require_two_components(len(line))
            source, target = (tokens_of(sentence, "a sentence") for sentence in line)
            self._lengths.append((len(source), len(target)))

    def gold_links(self, text: NumberedText) -> list[GoldLinks]:
        """The links of the first lines of `text`, which holds the lines with no empty side."""
        gold = checked_gold(self._gold, self._lengths)
        kept = [number for number in range(len(gold)) if all(self._lengths[number])]
        for number, lengths in zip(kept, text.lengths[: len(kept)].tolist(), strict=False):
            if gold[number].possible and tuple(lengths) != self._lengths[number]:
                raise InputError(
                    f"tokenizing changes the words of line {number + 1}, so its gold links would "
                    "not fit; give the annotated lines already split as the tokenizer splits them"
                )
        return [gold[number] for number in kept]
