"""`GRAMMAR` as the commands read it, with the rules that a line's `<seg grammar=...>` adds."""

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import groupby

import torch

from tensorparse.cli.input_lines import InputLine
from tensorparse.errors import FormatError
from tensorparse.formats.grammar_file import GrammarOptions
from tensorparse.formats.grammars import detect_format, given_weights, read_grammar
from tensorparse.formats.hiero import HieroGrammar
from tensorparse.formats.tensor_files import is_tensor_file
from tensorparse.formats.text import display_name, read_lines
from tensorparse.grammar.grammar import Grammar
from tensorparse.treebanks.lexicalized import LexicalizedPCFG


class GrammarFiles:
    """The grammar of a command, and those of the input lines that name further rules.

    `grammar` is for every line that names none. Lines can do so only if it `is_hiero`. If the file
    is a lexicalized grammar, `lexicalized` holds it, and `grammar` is its plain part.
    """

    def __init__(
        self,
        path: str,
        device: torch.device,
        *,
        encoding: str | None,
        weights: str | None,
        start: str | None,
        glue: bool,
        glue_all: bool,
        glue_grammar: str | None,
        max_span: int | None,
        pass_through: bool,
    ) -> None:
        self._path, self._name, self._device = path, display_name(path), device
        self._options = GrammarOptions(
            weights=given_weights(weights, encoding),
            start=start,
            glue="all" if glue_all else glue,
            glue_grammar=glue_grammar,
            max_span=max_span,
            pass_through=pass_through,
            encoding=encoding,
        )
        self.lexicalized: LexicalizedPCFG | None = None
        if path != "-" and is_tensor_file(path):
            if weights or start or glue or glue_all or glue_grammar or max_span or pass_through:
                cause = "a lexicalized grammar takes no --start, and no option for Hiero grammars"
                raise FormatError(cause, path)
            self.lexicalized = LexicalizedPCFG.load(path).to(device)
            self.is_hiero, self.grammar = False, self.lexicalized.grammar
            return
        # A file is read again if a line adds rules to it. A pipe cannot be, so its text is kept.
        is_file = path != "-" and os.path.isfile(path)
        self._kept_lines = None if is_file else list(read_lines(path, encoding))
        format, lines = detect_format(self._lines(), self._name, self._options)
        self.is_hiero = format == "hiero"
        self.grammar = Grammar(*read_grammar(lines, self._name, format, self._options)).to(device)

    def runs(self, window: Sequence[InputLine]) -> Iterator[tuple[Grammar, list[InputLine]]]:
        """The lines in order, in runs that share a grammar.

        A line that names a faulty or missing file gets that fault in place of its components.
        """
        for paths, run in groupby(window, key=lambda line: line.markup.grammars):
            grammar, lines = self.grammar, list(run)
            try:
                if paths:
                    grammar = self._with_rules_of(paths)
            except FormatError as fault:
                lines = [line._replace(components=(), fault=fault) for line in lines]
            yield grammar, lines

    def _with_rules_of(self, paths: Sequence[str]) -> Grammar:
        for path in paths:
            if not os.path.isfile(path) or path == "-":
                raise FormatError("the line names it as its grammar, but it is no file", path)
        try:
            return Grammar(*self._shared_rules.contents(paths)).to(self._device)
        except OSError as error:
            raise FormatError(error.strerror or str(error), error.filename) from None

    @cached_property
    def _shared_rules(self) -> HieroGrammar:
        return HieroGrammar(self._lines(), self._options, self._name)

    def _lines(self) -> Iterable[str]:
        if self._kept_lines is not None:
            return self._kept_lines
        return read_lines(self._path, self._options.encoding)
