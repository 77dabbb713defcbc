"""What `tensorparse translate` asks of a grammar or a model, and how it prints the answer."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch

from tensorparse.cli.sources import Component, Source
from tensorparse.decoding.decoder import Decoder
from tensorparse.decoding.logic_ctm import DEFAULT_BEAM
from tensorparse.decoding.translation import Translation
from tensorparse.errors import InputError
from tensorparse.formats.kbest import KBestEntry
from tensorparse.formats.numbers import format_number
from tensorparse.grammar.grammar import Grammar
from tensorparse.ngrams.language_model import LanguageModel

Row = tuple[Component, ...]


class Request(NamedTuple):
    kbest: int | None
    scores: bool
    trees: bool
    beam: int | None

    def format(self, index: int, translations: Sequence[Translation]) -> str:
        texts = [str(t.tree) if self.trees else t.text for t in translations]
        if self.kbest:
            pairs = zip(texts, translations, strict=True)
            return "".join(f"{KBestEntry(index, text, t.features, t.score)}\n" for text, t in pairs)
        text, score = (texts[0], format_number(translations[0].score)) if texts else ("", "-inf")
        return f"{text} ||| {score}\n" if self.scores else f"{text}\n"


class Result(NamedTuple):
    """One line's translations. If it has none, and is not blank, the remark says why."""

    translations: Sequence[Translation] = ()
    remark: str = ""


class System(ABC):
    """Something that translates. A line holds the components `inputs`, or the first of them."""

    def __init__(self, components: int, inputs: str | None, outputs: int, request: Request) -> None:
        """At least `outputs` components must be left to write."""
        if components < 2:
            raise InputError("the grammar has one component, so there is nothing to translate into")
        self.components, self.request, self.all_required = components, request, inputs is not None
        self.inputs = [0] if inputs is None else _numbers(inputs, components)
        if (room := components - len(self.inputs)) < outputs:
            raise InputError(f"there are {outputs} language models for {room} output component(s)")
        if inputs is None:
            self.inputs = list(range(components - max(outputs, 1)))

    def results(self, window: Sequence[Source]) -> list[Result]:
        """A result for each line, whatever becomes of the others."""
        found: dict[int, Result] = {}
        by_direction: dict[int, dict[int, Row]] = defaultdict(dict)
        for line, components, fault in window:
            given = [component for component in components if component is not None]
            if fault:
                found[line] = Result(remark=f"not translated: {fault.path}: {fault.cause}")
            elif self.all_required and len(given) < len(self.inputs):
                cause = f"it has {len(given)} of the {len(self.inputs)} components in --inputs"
                found[line] = Result(remark=f"not translated: {cause}" if any(given) else "")
            else:
                placed = dict(zip(self.inputs, given, strict=False))
                by_direction[len(given)][line] = tuple(map(placed.get, range(self.components)))
        for rows in by_direction.values():
            found.update(zip(rows, self._results(list(rows.values())), strict=True))
        return [found[source.line] for source in window]

    def _results(self, rows: list[Row]) -> list[Result]:
        try:
            lists = self._translate(rows)
        except InputError as error:
            if len(rows) == 1:
                return [Result(remark=f"not translated: {error}")]
            return self._results(rows[: len(rows) // 2]) + self._results(rows[len(rows) // 2 :])
        return [
            Result(found, "" if found or not any(row) else f"no translation: {self._why_not(row)}")
            for row, found in zip(rows, lists, strict=True)
        ]

    @abstractmethod
    def _translate(self, rows: list[Row]) -> list[list[Translation]]: ...

    def _why_not(self, row: Row) -> str:
        return "the model has no derivation for it"


class GrammarSystem(System):
    def __init__(
        self,
        grammar: Grammar,
        inputs: str | None,
        request: Request,
        language_models: Sequence[str],
        encoding: str | None,
    ) -> None:
        super().__init__(grammar.components, inputs, len(language_models), request)
        outputs = [d for d in range(self.components) if d not in self.inputs]
        models = {
            d: LanguageModel.load(path, encoding=encoding)
            for d, path in zip(reversed(outputs), reversed(language_models), strict=False)
        }
        self.decoder = Decoder(grammar, models, beam=request.beam or DEFAULT_BEAM)

    def _translate(self, rows: list[Row]) -> list[list[Translation]]:
        return self.decoder.translate(rows, self.request.kbest or 1, trees=self.request.trees)

    def _why_not(self, row: Row) -> str:
        return self.decoder.why_not(row)


class ModelSystem(System):
    def __init__(
        self, path: str, inputs: str | None, request: Request, device: torch.device
    ) -> None:
        from tensorparse.translation.translator import Translator

        self.translator = Translator.load(path, device)
        super().__init__(self.translator.components, inputs, 0, request)

    def _translate(self, rows: list[Row]) -> list[list[Translation]]:
        kbest, _, trees, beam = self.request
        return self.translator.kbest(rows, kbest or 1, beam=beam, trees=trees)


def _numbers(inputs: str, components: int) -> list[int]:
    """The components that `--inputs` names, counting from 0."""
    names = {str(d + 1): d for d in range(components)}
    chosen = [name.strip() for name in inputs.split(",")]
    if not set(chosen) < set(names) or len(set(chosen)) < len(chosen):
        raise InputError(
            f"--inputs takes some, but not all, of the numbers 1 to {components}, "
            f"each once and with commas between them, not {inputs!r}"
        )
    return [names[name] for name in chosen]
