"""A corpus that is read again for each pass, and fingerprints that tie a checkpoint to its run."""

from collections.abc import Iterable, Iterator

from tensorparse.deduction.inputs import Multitext, TokenizedMultitext, read_multitext
from tensorparse.errors import InputError
from tensorparse.formats.tensor_files import fingerprint
from tensorparse.grammar.grammar import Grammar
from tensorparse.runtime.processes import gather
from tensorparse.structures.lattice import Lattice


class TrainingCorpus:
    """Inputs that are checked and counted once, and never held in memory here.

    An iterator can be read only once, so it is the exception: it is made into a list.
    """

    def __init__(self, inputs: Iterable[Multitext], grammar: Grammar) -> None:
        if isinstance(inputs, str | Lattice) or not isinstance(inputs, Iterable):
            raise InputError("inputs must be a collection of multitexts")
        self._inputs = list(inputs) if isinstance(inputs, Iterator) else inputs
        self._grammar = grammar
        self._size = 0
        self.fingerprint = fingerprint(self._counted_contents())
        if not self._size:
            raise InputError("there are no inputs to learn from")
        if len(set(gather(self.fingerprint))) > 1:
            raise InputError("each process must be given the whole corpus, and takes its own share")

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[TokenizedMultitext]:
        count = 0
        for multitext in self._tokenized():
            count += 1
            yield multitext
        if count != self._size:
            raise InputError(f"the corpus had {self._size} inputs, and now has {count}")

    def _tokenized(self) -> Iterator[TokenizedMultitext]:
        for number, multitext in enumerate(self._inputs):
            yield read_multitext(multitext, self._grammar.components, number)

    def _counted_contents(self) -> Iterator[object]:
        """What goes into the fingerprint. The same pass counts the inputs."""
        for multitext in self._tokenized():
            self._size += 1
            for part in multitext:
                if isinstance(part, Lattice):
                    yield from (part.arcs, part.final, self._grammar.arc_weights(part))
                else:
                    yield part


def grammar_fingerprint(grammar: Grammar) -> str:
    """Checkpoints hold this, so what goes into it must stay as it is."""
    table = grammar.table
    productions = table.labels, table.words, table.patterns, table.lhs, table.pattern, table.symbols
    limits = grammar.start, grammar.glue, grammar.max_span
    return fingerprint([*productions, *limits, grammar.log_weights])
