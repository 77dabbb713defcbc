"""The word aligner: a lexicon learned from a bitext, and an ITG trained over it."""

from collections.abc import Iterable

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.alignment.words.bitext import Bitext, ParallelLine, numbered_lines
from tensorparse.alignment.words.gold_links import GivenGold, checked_gold
from tensorparse.alignment.words.lexicon import Lexicon
from tensorparse.alignment.words.linking import Linker
from tensorparse.alignment.words.model import AlignmentModel
from tensorparse.alignment.words.storage import StoredAligners, read_models, write_models
from tensorparse.alignment.words.supervision import check_seed, supervise_model
from tensorparse.alignment.words.training import STAGES, train_model
from tensorparse.dense.itg.trees import alignment_tree, bracket
from tensorparse.errors import InputError
from tensorparse.formats.atomic_files import FilePath
from tensorparse.formats.links import WordLink
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.devices import require_float64


class Aligner:
    """Links the words of sentences to those of their translations.

    >>> pairs = [("a house", "ein Haus"), ("a book", "ein Buch"), ("the book", "das Buch")]
    >>> Aligner.train(pairs).align([("the house", "das Haus")])
    [[(0, 0), (1, 1)]]

    A sentence is a string of tokens separated by spaces, or a list of tokens. A pair with more than
    `max_length` words on a side is linked by the hidden Markov models alone, with a warning.
    """

    def __init__(self, model: AlignmentModel, max_length: int = 100) -> None:
        #: The parameters: the lexicon, the jumps, the orientations, and any link network.
        self.model = model
        #: The most words on a side of a pair that the ITG parses.
        self.max_length = max_length

    def __repr__(self) -> str:
        network = "" if self.model.network is None else "a link network and "
        return f"<Aligner with {network}a {repr(self.lexicon)[1:]}"

    @classmethod
    def train(
        cls,
        pairs: Iterable[ParallelLine],
        *,
        passes: tuple[int, int, int] = (2, 4, 1),
        max_length: int = 100,
        supervise: GivenGold | None = None,
        seed: int = 0,
        device: torch.device | str | None = None,
        progress: bool = False,
        checkpoint: FilePath | None = None,
    ) -> "Aligner":
        """Learn from `pairs` by EM, in as many `passes` of Model 1, of the HMM and of the ITG.

        The state is written to `checkpoint` after each pass, and a run that finds it resumes. In a
        group of processes, all must call this with the whole text; each counts over its share.
        With gold links to `supervise` it, the aligner is then `supervised` on the same pairs.
        """
        if len(passes) != len(STAGES) or any(not isinstance(n, int) or n < 0 for n in passes):
            raise InputError(f"passes must be three counts (Model 1, HMM, ITG), not {passes}")
        if max_length < 0:
            raise InputError(f"max_length must not be negative, but is {max_length}")
        stages = [stage for stage, n in zip(STAGES, passes, strict=True) for _ in range(n)]
        text = Bitext.of(pairs, require_float64(device, "the aligner"))
        check_seed(seed)
        gold = None if supervise is None else checked_gold(supervise, text.lengths.tolist())
        aligner = cls(train_model(text, stages, max_length, progress, checkpoint), max_length)
        if gold is None:
            return aligner
        return aligner.supervised(text.text, gold, seed=seed, progress=progress)

    def supervised(
        self,
        pairs: Iterable[ParallelLine],
        gold: GivenGold,
        *,
        seed: int = 0,
        progress: bool = False,
    ) -> "Aligner":
        """An aligner with this one's lexicon, and a link network that is trained on `gold`.

        That is a file of links for the first `pairs`, or a list of (source, target) positions for
        each. A pair with no links counts as not annotated, like those after the last. In a group
        of processes, all must call this.
        """
        check_seed(seed)
        text = numbered_lines(pairs, 2)
        links = checked_gold(gold, text.lengths.tolist())
        model = supervise_model(self.model, text, links, self.max_length, seed, progress)
        return type(self)(model, self.max_length)

    @classmethod
    def load(cls, path: FilePath, device: torch.device | str | None = None) -> "Aligner":
        """Read a file from `save` or from `tensorparse align --save`."""
        models, _, max_length = read_models(path, require_float64(device, "the aligner"))
        if len(models) != 1:
            raise InputError(f"{path} aligns {len(models) + 1} languages; use PivotAligner.load")
        return cls(models[0], max_length)

    def save(self, path: FilePath) -> None:
        """Write the aligner as one safetensors file, which appears whole or not at all."""
        write_models(path, StoredAligners([self.model], 0, self.max_length))

    @property
    def lexicon(self) -> Lexicon:
        """The word-to-word model, with `log_probabilities`, `log_frequencies`, `translations`."""
        return self.model.lexicon

    def align(
        self, pairs: Iterable[ParallelLine], *, generous: bool = False, progress: bool = False
    ) -> list[list[WordLink]]:
        """For each pair, its sorted links as 0-based (source, target) positions.

        `generous` adds doubtful links, for uses in which an unlinked word does more harm.
        """
        windows = self._linker(pairs, progress).likely_links(generous)
        return [links for found in windows for links in found.lists()]

    def link_probabilities(
        self, pairs: Iterable[ParallelLine], *, generous: bool = False, progress: bool = False
    ) -> list[dict[WordLink, float]]:
        """For each pair, the links that `align` gives, each with its probability.

        That is the ITG's posterior. For a link that was added to the ITG's one-to-one links, it is
        the posterior of the hidden Markov model that picked it. A supervised aligner gives its
        network's probability for every link.
        """
        windows = self._linker(pairs, progress).likely_links(generous)
        return [links for found in windows for links in found.with_probabilities()]

    def scores(self, pairs: Iterable[ParallelLine], *, progress: bool = False) -> list[float]:
        """For each pair, how well its sides translate each other. Use it to filter a corpus.

        It is the log of how many times likelier the hidden Markov models find each side, given the
        other, than its words' frequencies do, divided by the number of words. Unrelated sentences
        score below 0 as a rule, and a pair with an empty side scores -inf.
        """
        windows = self._linker(pairs, progress).markov_links()
        return [score for found in windows for score in found.scores.tolist()]

    def posteriors(self, pairs: Iterable[ParallelLine]) -> list[Float[Tensor, "n m"]]:
        """For each pair, the probability of each one-to-one link under the ITG."""
        return self._linker(pairs, False).posteriors()

    def multitrees(
        self, pairs: Iterable[ParallelLine], *, progress: bool = False
    ) -> list[Multitree | None]:
        """For each pair, the ITG's best multitree over its words, or None if a side is empty."""
        linker = self._linker(pairs, progress)
        lines = (links for found in linker.best_links() for links in found.lists())
        trees: list[Multitree | None] = []
        for (source, target), links in zip(linker.text.text, lines, strict=True):
            nodes = bracket(links) if links else None
            trees.append(alignment_tree(nodes, source, target, name="X") if nodes else None)
        return trees

    def _linker(self, pairs: Iterable[ParallelLine], progress: bool) -> Linker:
        text = Bitext.of(pairs, self.model.jumps.device)
        return Linker(self.model, self.max_length, text, progress)
