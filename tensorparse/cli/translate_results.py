"""What `tensorparse translate` asks of a grammar or a model, and how it prints the answer."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch

from tensorparse.cli.grammar_files import GrammarFiles
from tensorparse.cli.input_lines import InputLine, LineComponent
from tensorparse.cli.line_loop import CountLines, LineAnswer
from tensorparse.decoding.decoder import Decoder
from tensorparse.decoding.logic_ctm import DEFAULT_BEAM
from tensorparse.decoding.translation import Translation
from tensorparse.errors import InputError
from tensorparse.formats.kbest import KBestEntry
from tensorparse.formats.numbers import format_number
from tensorparse.formats.text import warn
from tensorparse.grammar.grammar import Grammar
from tensorparse.ngrams.language_model import LanguageModel
from tensorparse.runtime.batching import chunks

#: The words of each input component in its place, and None for each output.
PlacedLine = tuple[LineComponent, ...]

# A longer k-best list is printed in instalments, each from a search for so many times more.
_FIRST_INSTALMENT, _GROWTH = 1000, 4


class TranslateRequest(NamedTuple):
    """The command's options."""

    kbest: int | None
    scores: bool
    trees: bool
    beam: int | None

    def output(self, line_id: int, translations: Iterable[Translation]) -> Iterator[str]:
        """The lines that are printed for one input line."""
        if self.kbest:
            for found in translations:
                yield f"{KBestEntry(line_id, self._text(found), found.features, found.score)}\n"
            return
        best = next(iter(translations), None)
        text = self._text(best) if best else ""
        score = format_number(best.score) if best else "-inf"
        yield f"{text} ||| {score}\n" if self.scores else f"{text}\n"

    def _text(self, translation: Translation) -> str:
        return str(translation.tree) if self.trees else translation.text


class TranslatedLine(NamedTuple):
    """One line's translations. If it has none, and is not blank, the remark says why."""

    translations: Iterable[Translation] = ()
    remark: str = ""


class LineTranslator(ABC):
    """Something that translates. A line holds the components `inputs`, or the first of them."""

    #: Whether `<seg>` tags in the input are markup.
    has_markup = False

    def __init__(
        self, components: int, inputs: str | None, outputs: int, request: TranslateRequest
    ) -> None:
        """At least `outputs` components must be left to write."""
        if components < 2:
            raise InputError("the grammar has one component, so there is nothing to translate into")
        self.components, self.request = components, request
        self.all_required = inputs is not None
        self.inputs = [0] if inputs is None else _named_components(inputs, components)
        if (room := components - len(self.inputs)) < outputs:
            raise InputError(f"there are {outputs} language models for {room} output component(s)")
        if inputs is None:
            self.inputs = list(range(components - max(outputs, 1)))

    def answers(self, window: Sequence[InputLine], count: CountLines) -> Iterator[LineAnswer]:
        """An answer for each line, whatever becomes of the others."""
        is_long = (self.request.kbest or 1) > _FIRST_INSTALMENT
        for sources in chunks(window, 1 if is_long else len(window)):
            for source, (found, remark) in zip(sources, self._results(sources), strict=True):
                yield LineAnswer(self.request.output(source.id, found), remark, bool(remark))
            count(len(sources))

    def _results(self, sources: Sequence[InputLine]) -> list[TranslatedLine]:
        by_line: dict[int, TranslatedLine] = {}
        by_direction: dict[int, dict[int, PlacedLine]] = defaultdict(dict)
        for source in sources:
            given = [component for component in source.components if component is not None]
            if source.fault:
                by_line[source.line] = TranslatedLine(remark=f"not translated: {source.why_unread}")
            elif self.all_required and len(given) < len(self.inputs):
                cause = f"it has {len(given)} of the {len(self.inputs)} components in --inputs"
                remark = f"not translated: {cause}" if any(given) else ""
                by_line[source.line] = TranslatedLine(remark=remark)
            else:
                placed = dict(zip(self.inputs, given, strict=False))
                row = tuple(placed.get(component) for component in range(self.components))
                by_direction[len(given)][source.line] = row
        for rows in by_direction.values():
            by_line.update(zip(rows, self._one_direction(list(rows.values())), strict=True))
        return [by_line[source.line] for source in sources]

    def _one_direction(self, rows: list[PlacedLine]) -> list[TranslatedLine]:
        """A row that is refused is found by halving, so that the others are still translated."""
        try:
            lists = self._translate(rows, min(self.request.kbest or 1, _FIRST_INSTALMENT))
        except InputError as error:
            if len(rows) == 1:
                return [TranslatedLine(remark=f"not translated: {error}")]
            middle = len(rows) // 2
            return self._one_direction(rows[:middle]) + self._one_direction(rows[middle:])
        results = []
        for row, found in zip(rows, lists, strict=True):
            if found or not any(row):
                results.append(TranslatedLine(self._with_later_instalments(row, found)))
            else:
                results.append(TranslatedLine(remark=f"no translation: {self._why_not(row)}"))
        return results

    def _with_later_instalments(
        self, row: PlacedLine, found: list[Translation]
    ) -> Iterator[Translation]:
        yield from found
        wanted, asked = self.request.kbest or 1, _FIRST_INSTALMENT
        printed = {translation.text for translation in found}
        while len(found) == asked and asked < wanted:
            asked = min(_GROWTH * asked, wanted)
            (found,) = self._translate([row], asked)
            # Ties may come in another order than before, so the new ones are told by their text.
            for translation in found:
                if translation.text not in printed and len(printed) < wanted:
                    printed.add(translation.text)
                    yield translation

    @abstractmethod
    def _translate(self, rows: list[PlacedLine], k: int) -> list[list[Translation]]: ...

    def _why_not(self, row: PlacedLine) -> str:
        return "the model has no derivation for it"


class GrammarTranslator(LineTranslator):
    """Translates with a grammar file, and with language models for its last outputs."""

    def __init__(
        self,
        grammars: GrammarFiles,
        inputs: str | None,
        request: TranslateRequest,
        language_models: Sequence[str],
        encoding: str | None,
    ) -> None:
        self.grammars, grammar = grammars, grammars.grammar
        super().__init__(grammar.components, inputs, len(language_models), request)
        outputs = [number for number in range(self.components) if number not in self.inputs]
        modelled = outputs[len(outputs) - len(language_models) :]
        self.language_models = {
            component: LanguageModel.load(path, encoding=encoding)
            for component, path in zip(modelled, language_models, strict=True)
        }
        if not language_models and (grammar.feature_weights or {}).get("LanguageModel"):
            warn("the weight of LanguageModel does nothing, since no --lm is given")
        self.has_markup = grammars.is_hiero
        self.decoder = self._decoder(grammar)

    def answers(self, window: Sequence[InputLine], count: CountLines) -> Iterator[LineAnswer]:
        """An answer for each line, under its own grammar if it has one."""
        for grammar, run in self.grammars.runs(window):
            if grammar is not self.decoder.grammar:
                self.decoder = self._decoder(grammar)
            yield from super().answers(run, count)

    def _decoder(self, grammar: Grammar) -> Decoder:
        return Decoder(grammar, self.language_models, beam=self.request.beam or DEFAULT_BEAM)

    def _translate(self, rows: list[PlacedLine], k: int) -> list[list[Translation]]:
        return self.decoder.translate(rows, k, trees=self.request.trees)

    def _why_not(self, row: PlacedLine) -> str:
        return self.decoder.why_not(row)


class ModelTranslator(LineTranslator):
    """Translates with a directory from `train`."""

    def __init__(
        self, path: str, inputs: str | None, request: TranslateRequest, device: torch.device
    ) -> None:
        from tensorparse.translation.translator import Translator

        self.translator = Translator.load(path, device)
        super().__init__(self.translator.components, inputs, 0, request)

    def _translate(self, rows: list[PlacedLine], k: int) -> list[list[Translation]]:
        return self.translator.kbest(rows, k, beam=self.request.beam, trees=self.request.trees)


def _named_components(inputs: str, components: int) -> list[int]:
    """The components that `--inputs` names, counting from 0."""
    names = {str(number + 1): number for number in range(components)}
    chosen = [name.strip() for name in inputs.split(",")]
    if not set(chosen) < set(names) or len(set(chosen)) < len(chosen):
        raise InputError(
            f"--inputs takes some, but not all, of the numbers 1 to {components}, "
            f"each once and with commas between them, not {inputs!r}"
        )
    return [names[name] for name in chosen]
