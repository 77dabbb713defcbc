"""`INPUT...` as a corpus that is read once for each pass."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack

from tensorparse.cli.grammar_files import GrammarFiles
from tensorparse.cli.input_lines import read_input_lines
from tensorparse.deduction.inputs import TokenizedMultitext
from tensorparse.errors import FormatError, InputError
from tensorparse.estimation.batches import lengths
from tensorparse.formats.text import display_name
from tensorparse.runtime.processes import process_count


class CorpusFiles:
    """A pipe is first copied to a temporary file, which `files` removes when it closes.

    `too_long` counts the inputs that the last pass left out for being over `max_length`.
    """

    def __init__(
        self,
        paths: list[str],
        grammars: GrammarFiles,
        encoding: str | None,
        columns: list[int | str] | None,
        max_length: int | None,
        files: ExitStack,
    ) -> None:
        self.components, self.has_markup = grammars.grammar.components, grammars.is_hiero
        self.encoding, self.columns, self.max_length = encoding, columns, max_length
        self.paths, self.too_long = list(paths), 0
        # What messages call each temporary copy.
        self.names: dict[str, str] = {}
        if paths.count("-") > 1:
            raise InputError("standard input (-) can stand for only one of the files")
        for number, path in enumerate(paths):
            if path != "-" and os.path.isfile(path):
                continue
            source = sys.stdin.buffer if path == "-" else files.enter_context(open(path, "rb"))  # noqa: SIM115
            if process_count() > 1:
                raise InputError(
                    f"several processes cannot share {display_name(path)}; give a file"
                )
            folder = files.enter_context(tempfile.TemporaryDirectory())
            self.paths[number] = os.path.join(folder, "input")
            self.names[self.paths[number]] = display_name(path)
            with open(self.paths[number], "wb") as copy:
                shutil.copyfileobj(source, copy)

    def __iter__(self) -> Iterator[TokenizedMultitext]:
        self.too_long = 0
        try:
            for input_line in read_input_lines(
                self.paths,
                self.components,
                self.encoding,
                columns=self.columns,
                markup=self.has_markup,
            ):
                if input_line.fault is not None:
                    raise input_line.fault
                if input_line.markup.grammars:
                    cause = "a line's own rules cannot be estimated; put them in GRAMMAR"
                    raise FormatError(cause, self.paths[0], input_line.line)
                if self.max_length and max(lengths(input_line.components)) > self.max_length:
                    self.too_long += 1
                else:
                    yield input_line.components
        except FormatError as fault:
            message = str(fault)
            for copy, name in self.names.items():
                message = message.replace(copy, name)
            raise FormatError(message) from None
