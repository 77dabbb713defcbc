"""`Translator`: train a translation model, store it, and apply it (A1 and A2)."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import cast

import torch
from torch import nn

from tensorparse.alignment.words.annotated_text import AnnotatedText
from tensorparse.alignment.words.gold_links import GivenGold
from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.decoding.decoder import Translation
from tensorparse.decoding.logic_ctm import DEFAULT_BEAM
from tensorparse.errors import InputError
from tensorparse.formats.preprocessing import Preprocessing
from tensorparse.formats.sentences import Sentence
from tensorparse.formats.text import FilePath
from tensorparse.formats.treebank import read_treebank
from tensorparse.grammar.grammar import Grammar
from tensorparse.runtime.numbered_text import NumberedText, TokenRow
from tensorparse.structures.lattice import Lattice
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.arguments import whole_number
from tensorparse.tensors.devices import require_float64
from tensorparse.translation.model import Direction, InputRow, TranslationModel, direction_of
from tensorparse.translation.model_directory import read_model, read_networks, write_model
from tensorparse.translation.neural.networks import MOST_WORDS, Networks
from tensorparse.translation.neural.training import DEFAULT_EPOCHS, NetworkRecipe
from tensorparse.translation.recipe import Recipe
from tensorparse.translation.steps import step_files
from tensorparse.translation.syntactic.training import require_supported

#: What is translated: the first component alone, or an entry for each component.
TranslatorInput = Sentence | Lattice | tuple[Sentence | Lattice | None, ...]

#: One grammar is made for this many inputs.
_INPUTS_AT_ONCE = 1000


class Translator:
    """A translation model of two or more components, any of which can be the inputs.

    >>> pairs = [("a house", "ein Haus"), ("a book", "ein Buch"), ("the book", "das Buch")]
    >>> Translator.train(pairs).translate(["the house", (None, "ein Buch")])
    ['das Haus', 'a book']

    A sentence is a string of tokens separated by spaces, or a list of tokens. An input is a tuple
    with a sentence or a lattice for each input component and None for each output, or just the
    first component.
    """

    def __init__(
        self, model: TranslationModel, networks: Mapping[int, Networks] | None = None
    ) -> None:
        self._model, self._networks = model, dict(networks or {})

    @classmethod
    @torch.inference_mode(False)
    def train(
        cls,
        corpus: Iterable[Sequence[Sentence]],
        dev: Iterable[Sequence[Sentence]] | None = None,
        *,
        inputs: Iterable[Sequence[int]] | None = None,
        treebank: FilePath | Sequence[Multitree] | None = None,
        syntactic: bool = False,
        supervise: GivenGold | None = None,
        tokenize: bool = False,
        lowercase: bool = False,
        fan_out: int = 1,
        iterations: int = 1,
        order: int = 4,
        passes: int = 4,
        neural: bool | nn.Module = False,
        epochs: int | None = None,
        seed: int = 0,
        checkpoints: FilePath | None = None,
        device: torch.device | str | None = None,
        progress: bool = False,
        report: Callable[[str], object] | None = None,
    ) -> "Translator":
        """Run the recipe on tuples of sentences, and tune the weights on those of `dev`.

        `corpus` may be an iterator, and is read once. In a group of processes, all must call this
        with the whole text; they share the work, and all get the model.

        Args:
            inputs: the directions to tune, each as its input components. By default they are the
                first component, and all but the last.
            treebank: trees in the first component's language, or a file of them (T2).
            syntactic: learn productions that have the treebank's labels, by the paper's T2 to T5.
            supervise: gold links of the first lines, as for `Aligner.supervised` (T1).
            tokenize: split punctuation from words, here and in whatever is translated later.
            lowercase: likewise, put all text in lower case.
            fan_out: the most pieces of a constituent in one component; 2 allows a gap.
            iterations: of re-estimation (T5); 0 leaves it out.
            order: of the language models; 0 leaves them out.
            passes: over `dev`, for each direction.
            neural: also train networks, for each tuned direction with one input. A module is a
                network of your own, from `ProductionsInContext` to their scores; a copy is trained.
            epochs: over `corpus`, for the neural model of the output; 8 by default.
            seed: of the networks' random numbers. Nothing else draws any.
            checkpoints: a directory for the result of each step. A run that finds them resumes.
                It holds the scratch files too, which otherwise go to the temporary folder.
            report: is called with a line about each finished step.
        """
        for name, value in ("iterations", iterations), ("order", order), ("passes", passes):
            if value < 0:
                raise InputError(f"{name} must not be negative, but is {value}")
        if fan_out not in (1, 2):
            raise InputError(f"fan_out must be 1 or 2, not {fan_out!r}")
        if neural is False and epochs is not None:
            raise InputError("epochs are those of the networks, so they go with neural")
        epochs = DEFAULT_EPOCHS if epochs is None else whole_number("epochs", epochs, least=1)
        seed = whole_number("seed", seed)
        if neural is not False:
            _require_trainable(neural, tuned=dev is not None and passes > 0, fan_out=fan_out)
        preprocessing = Preprocessing(tokenize, lowercase, split_unspaced=tokenize)
        place = require_float64(device, "a translator")
        annotated = None if supervise is None else AnnotatedText(corpus, supervise)
        rows = _token_rows(annotated or corpus, preprocessing, "the training text", None)
        first = next(rows)
        text, held_out = NumberedText(chain([first], rows), len(first)), []
        gold = None if annotated is None else annotated.gold_links(text)
        if dev is not None:
            held_out = list(_token_rows(dev, preprocessing, "the dev set", text.components))
        if inputs is not None and dev is None:
            raise InputError("inputs names the directions to tune, which takes a dev set")
        directions = _directions(inputs, text.components)
        single_inputs = [direction[0] for direction in directions if len(direction) == 1]
        if neural is not False and not single_inputs:
            raise InputError(
                "a network reads one component, and every direction has several inputs"
            )
        if isinstance(treebank, str | os.PathLike):
            treebank = read_treebank(treebank, relations=False)
        if treebank is not None and not len(treebank):
            raise InputError("the treebank holds no trees")
        if syntactic:
            require_supported(treebank is not None, text.components, fan_out, neural is not False)

        with step_files(None if checkpoints is None else Path(checkpoints)) as files:
            recipe = Recipe(place, files, progress, report or (lambda _: None))
            model, name = recipe.train(
                text,
                preprocessing,
                treebank,
                iterations,
                order,
                int(fan_out),
                gold,
                seed,
                syntactic,
            )
            for direction in directions if held_out and passes else ():
                model = recipe.tune(model, name, held_out, direction, passes)
            networks, own = {}, None if isinstance(neural, bool) else neural
            steps = NetworkRecipe(model, name, epochs, passes, seed, files, progress, recipe.report)
            for component in single_inputs if neural is not False else ():
                networks[component] = steps.train(text, held_out, component, own)
        return cls(model, networks)

    @classmethod
    def load(
        cls,
        path: FilePath,
        device: torch.device | str | None = None,
        *,
        network: nn.Module | None = None,
    ) -> "Translator":
        """Read a directory from `save` or from `tensorparse train`.

        A model that was trained with a network of your own needs one like it as `network`. The
        stored parameters are read into a copy.
        """
        if not isinstance(network, nn.Module | None):
            raise InputError(f"network must be a torch.nn.Module, not {network!r:.60}")
        place = require_float64(device, "a translator")
        return cls(read_model(path, place), read_networks(path, place, network))

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the model as a directory, which appears whole or not at all."""
        write_model(self._model, self._networks, path, overwrite)

    def __repr__(self) -> str:
        return f"<Translator with {repr(self._model.productions or self._model.fragments)[1:]}"

    @property
    def components(self) -> int:
        """The number of languages, inputs and outputs together."""
        return self._model.fragments.components

    @property
    def aligner(self) -> PivotAligner:
        """The word-to-word models and the ITGs that linked the training text."""
        return self._model.aligner

    @property
    def networks(self) -> dict[int, nn.Module]:
        """The trained network that scores productions, for each input component that has one."""
        return {component: own.scorer for component, own in self._networks.items()}

    def translate(
        self, inputs: Iterable[TranslatorInput], *, beam: int | None = None, progress: bool = False
    ) -> list[str]:
        """The best translation of each input, with ` ||| ` between several outputs."""
        lists = self.kbest(inputs, beam=beam, progress=progress)
        return [best[0].text if best else "" for best in lists]

    def kbest(
        self,
        inputs: Iterable[TranslatorInput],
        k: int = 1,
        *,
        beam: int | None = None,
        trees: bool = False,
        progress: bool = False,
    ) -> list[list[Translation]]:
        """Up to `k` distinct translations of each input, best first, with scores and features.

        `beam` limits the candidates that a cell scores, and `trees` asks for the multitrees too.
        """
        rows = self._rows(inputs)
        beam = DEFAULT_BEAM if beam is None else beam
        alike: dict[tuple[Direction, bool], list[int]] = {}
        for number, row in enumerate(rows):
            alike.setdefault((direction_of(row), self._suits_networks(row)), []).append(number)
        found: dict[int, list[Translation]] = {}
        for (direction, is_neural), numbers in alike.items():
            for start in range(0, len(numbers), _INPUTS_AT_ONCE):
                chosen = numbers[start : start + _INPUTS_AT_ONCE]
                batch = [rows[number] for number in chosen]
                if is_neural:
                    (component,) = direction
                    sentences = cast(list[list[str]], [row[component] for row in batch])
                    lists = self._networks[component].translate(
                        self._model, component, sentences, k, beam, trees, progress
                    )
                else:
                    grammar = self._model.grammar_to_decode(batch)
                    weights = grammar.feature_weights or {}
                    decoder = self._model.decoder(grammar, direction, weights, beam)
                    lists = decoder.translate(batch, k=k, trees=trees, progress=progress)
                found.update(zip(chosen, lists, strict=True))
        return [found[number] for number in range(len(rows))]

    def grammar(self, inputs: Iterable[TranslatorInput]) -> Grammar:
        """The productions that `translate` would use for some inputs of one direction.

        Their weights are those without any networks.
        """
        rows = self._rows(inputs)
        if len({direction_of(row) for row in rows}) != 1:
            raise InputError("a grammar is made for one or more inputs with the same components")
        return self._model.grammar(rows)

    def _suits_networks(self, row: InputRow) -> bool:
        """Whether the only input is a sentence, of a component and a length that networks read."""
        component, *others = direction_of(row)
        words = row[component]
        is_sentence = isinstance(words, list) and 0 < len(words) <= MOST_WORDS
        return is_sentence and not others and component in self._networks

    def _rows(self, inputs: Iterable[TranslatorInput]) -> list[InputRow]:
        if isinstance(inputs, str | Lattice):
            raise InputError("inputs must be a list, even if it holds one sentence")
        rows = []
        for number, given in enumerate(inputs, start=1):
            row = given if isinstance(given, tuple) else (given, *[None] * (self.components - 1))
            if len(row) != self.components:
                raise InputError(
                    f"input {number} has {len(row)} components, and the model has {self.components}"
                )
            if not 0 < sum(source is None for source in row) < self.components:
                raise InputError(f"input {number} needs a sentence, and None for each output")
            rows.append(tuple(map(self._words, row)))
        return rows

    def _words(self, source: Sentence | Lattice | None) -> list[str] | Lattice | None:
        preprocessing = self._model.preprocessing
        if not isinstance(source, Lattice):
            return None if source is None else preprocessing(source)
        arcs = [(start, end, word and preprocessing.word(word)) for start, end, word in source.arcs]
        return Lattice(arcs, source.log_weights, source.final)


def _require_trainable(neural: object, tuned: bool, fan_out: int) -> None:
    if neural is not True and not isinstance(neural, nn.Module):
        raise InputError(f"neural must be True, False or a torch.nn.Module, not {neural!r:.60}")
    if not tuned:
        raise InputError("neural takes a dev set and a pass of tuning, to weigh the networks")
    if fan_out > 1:
        raise InputError("the networks do not score productions with gaps, so fan-out must be 1")


def _token_rows(
    rows: Iterable[Sequence[Sentence]], preprocess: Preprocessing, what: str, components: int | None
) -> Iterator[TokenRow]:
    """The words of the lines that have some in every component."""
    found = False
    for number, row in enumerate(rows, start=1):
        if isinstance(row, str) or not isinstance(row, Sequence) or len(row) < 2:
            raise InputError(
                f"{what} needs two or more components in each line, and line {number} has one"
            )
        if len(row) != (components := components or len(row)):
            raise InputError(f"line {number} of {what} has {len(row)} components, not {components}")
        if all(words := tuple(map(preprocess, row))):
            found = True
            yield words
    if not found:
        raise InputError(f"{what} has no line with words in every component")


def _directions(inputs: Iterable[Sequence[int]] | None, components: int) -> list[Direction]:
    wanted = [[0], range(components - 1)] if inputs is None else inputs
    directions = list(dict.fromkeys(tuple(sorted(set(direction))) for direction in wanted))
    if not all(direction and set(direction) < set(range(components)) for direction in directions):
        raise InputError(f"the inputs must be some, but not all, of the {components} components")
    return directions
