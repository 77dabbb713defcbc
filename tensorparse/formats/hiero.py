"""Hiero grammars, as cdec and Joshua write them: their rules, their glue and their weights."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import torch

from tensorparse.errors import FormatError, InputError
from tensorparse.formats import hiero_glue
from tensorparse.formats.feature_weights import LATTICE_COST, warn_of_unmatched, with_cdec_names
from tensorparse.formats.features import Features
from tensorparse.formats.grammar_file import GrammarFile, GrammarOptions
from tensorparse.formats.hiero_glue import CDEC_START, JOSHUA_START
from tensorparse.formats.hiero_rules import NONTERMINAL, RuleBlock, RuleReader
from tensorparse.formats.text import (
    FilePath,
    display_name,
    first_few,
    is_blank_or_comment,
    located,
    read_lines,
    tokenize,
    warn,
)
from tensorparse.tensors.memory import require_memory

_BLOCK = 5_000  # lines that are read at a time
# What a block takes for each child and each feature. Joining the blocks needs three times as much.
_SYMBOL_BYTES, _FEATURE_BYTES, _COPIES_WHEN_JOINED = 8, 12, 3


def read_hiero(
    lines: Iterable[str], options: GrammarOptions | None = None, name: str | None = None
) -> GrammarFile:
    """The file's rules in order, then the glue rules, then the pass-through rule.

    >>> options = GrammarOptions(weights={"PhraseModel_0": -3})
    >>> grammar = read_hiero(["[S] ||| [X,1] de [X,2] ||| [2] of [1] ||| 2"], options)
    >>> print(grammar.table[0], grammar.log_weights.tolist())
    S/S -> ⋈[1,2,3/3,4,1](X/X "de" X/X "of") [-6.0]
    """
    return HieroGrammar(lines, options or GrammarOptions(), name).contents()


class _RuleLine(NamedTuple):
    file: str | None
    number: int
    text: str


@dataclass
class _FileRules:
    """The rules of some files.

    `goal_rules` look like Joshua's glue. Whether they are depends on the start symbol, so they
    stay text until that is known.
    """

    blocks: list[RuleBlock] = field(default_factory=list)
    goal_rules: list[_RuleLine] = field(default_factory=list)


class HieroGrammar:
    """The rules of a grammar file, which are read once, and to which other files can be added."""

    def __init__(self, lines: Iterable[str], options: GrammarOptions, name: str | None) -> None:
        self._options, self._name = options, name
        weighs_source_words = "SourceWordPenalty" in (options.weights or ())
        self._reader = RuleReader(source_penalty=weighs_source_words)
        self._own, self._glue_file = _FileRules(), _FileRules()
        self._read(lines, name, self._own)
        if options.glue_grammar is not None:
            self._read_file(options.glue_grammar, self._glue_file)
            if not self._glue_file.blocks and not self._glue_file.goal_rules:
                raise FormatError("there are no glue rules in it", options.glue_grammar)
        self._has_warned = False

    def contents(self, more_files: Iterable[FilePath] = ()) -> GrammarFile:
        """The grammar, with the rules of `more_files` after its own."""
        rules = _FileRules(list(self._own.blocks), list(self._own.goal_rules))
        for path in more_files:
            self._read_file(path, rules)
        rewritten, children = self._reader.labels_in(rules.blocks)
        start = self._start(rewritten, bool(rules.goal_rules))

        written = rules.blocks
        glue = list(self._glue_file.blocks)
        goal_rules = list(self._glue_file.goal_rules)
        if start == JOSHUA_START and JOSHUA_START not in rewritten + children:
            goal_rules += rules.goal_rules
        else:  # GOAL is a label like any other.
            written += [self._read_line(line, line.text) for line in rules.goal_rules]
        glue += self._joshua_glue(goal_rules)
        if self._options.glue:
            labels = hiero_glue.glued_labels(
                rewritten,
                start,
                glue_all=self._options.glue == "all",
                pass_through=self._options.pass_through,
            )
            glue.append(self._read_added(hiero_glue.glue_rules(labels, start)))
        copying = []
        if self._options.pass_through:
            copying.append(self._read_added([hiero_glue.PASS_THROUGH_RULE]))

        grammar = self._weighed(written, glue, copying, start)
        # With only glue, the input lines will bring their own rules. The warnings wait for those.
        has_only_glue = bool(glue) and not written
        if not has_only_glue and not self._has_warned:
            self._warn_of_labels([*written, *glue, *copying], start)
            assert grammar.features is not None
            warn_of_unmatched(grammar.feature_weights or {}, grammar.features.names)
            self._has_warned = True
        return grammar

    def _read_file(self, path: FilePath, rules: _FileRules) -> None:
        self._read(read_lines(path, self._options.encoding), display_name(path), rules)

    def _read(self, lines: Iterable[str], name: str | None, rules: _FileRules) -> None:
        size = 0
        for block in _in_blocks(lines):
            naming_goal = [number for number, text in block.items() if JOSHUA_START in text]
            for number in naming_goal:
                if hiero_glue.is_joshua_glue(block[number]):
                    rules.goal_rules.append(_RuleLine(name, number, block.pop(number)))
            if block:
                with located(name, None):
                    read = self._reader.read(list(block), list(block.values()))
                rules.blocks.append(read)
                size += _SYMBOL_BYTES * len(read.symbols)
                size += _FEATURE_BYTES * len(read.features.values)
                what = f"the grammar up to line {max(block):,}"
                require_memory(_COPIES_WHEN_JOINED * size, torch.device("cpu"), what)

    def _read_line(self, line: _RuleLine, text: str) -> RuleBlock:
        with located(line.file, line.number):
            return self._reader.read([line.number], [text])

    def _read_added(self, rules: list[str]) -> RuleBlock:
        """Rules that stand in no file, and so have no line numbers."""
        return self._reader.read([0] * len(rules), rules)

    def _joshua_glue(self, lines: list[_RuleLine]) -> Iterator[RuleBlock]:
        has_ending = any(hiero_glue.ends_sentence(line.text) for line in lines)
        for line in lines:
            with located(line.file, line.number):
                text = hiero_glue.without_sentence_markers(line.text, has_ending)
            yield self._read_line(line, text)

    def _start(self, rewritten: list[str], has_goal_rules: bool) -> str:
        """The start symbol, as the caller, else the glue file, else the grammar's labels say."""
        if self._options.start is not None:
            return _one_label(self._options.start)
        if self._glue_file.goal_rules:
            return JOSHUA_START
        if self._glue_file.blocks:
            glued, _ = self._reader.labels_in(self._glue_file.blocks)
            return CDEC_START if CDEC_START in glued else glued[0]
        has_goal = has_goal_rules or JOSHUA_START in rewritten
        is_joshuas = has_goal and not self._options.glue and CDEC_START not in rewritten
        return JOSHUA_START if is_joshuas else CDEC_START

    def _weighed(
        self, written: list[RuleBlock], glue: list[RuleBlock], copying: list[RuleBlock], start: str
    ) -> GrammarFile:
        blocks = [*written, *glue, *copying]
        if not blocks:
            raise FormatError("the grammar has no productions", self._name)
        table = self._reader.table(blocks)
        features = Features.concatenate([block.features for block in blocks])
        weights = self._options.weights
        if weights is not None:
            weights = with_cdec_names(weights, features.names)
        # Block by block, the products need little memory.
        log_weights = torch.cat([block.features.dot(weights or {}) for block in blocks])
        faulty = ~(log_weights < math.inf)  # +inf or NaN
        if faulty.any():
            rule = table[int(faulty.int().argmax())]
            cause = f"the features of {rule} times their weights overflow"
            if -math.inf in (weights or {}).values():
                cause += "; a weight of -inf needs features that are never negative"
            raise FormatError(cause, self._name)
        first_glue = sum(len(block.lhs) for block in written)
        glue_count = sum(len(block.lhs) for block in glue)
        is_glue = torch.zeros_like(log_weights, dtype=torch.bool)
        is_glue[first_glue : first_glue + glue_count] = True
        return GrammarFile(
            table,
            log_weights,
            (start, start),
            features,
            feature_weights=weights,
            glue=is_glue,
            max_span=self._options.max_span,
            lattice_weight=1.0 if weights is None else weights.get(LATTICE_COST, 0.0),
        )

    def _warn_of_labels(self, blocks: list[RuleBlock], start: str) -> None:
        rewritten, children = self._reader.labels_in(blocks)
        name = self._name or "the grammar"
        usable = {*children, start}
        unused = [label for label in rewritten if label not in usable]
        if start not in rewritten:
            warn(
                f"{name} has no rule for the start symbol {start}, so nothing will parse; --glue "
                "(glue=True in Python) adds the usual two, and --start names another symbol"
            )
        elif unused and (self._options.glue or start == JOSHUA_START):
            labels = first_few(unused)
            warn(
                f"{name} has rules for labels that neither the glue nor any rule uses ({labels}); "
                '--glue-all (glue="all" in Python) joins every label'
            )


def _one_label(start: object) -> str:
    """The label that a caller gives as `S` or as `[S]`."""
    name = str(start).removeprefix("[").removesuffix("]")
    match = NONTERMINAL.fullmatch(f"[{name}]")
    is_label = match and match["name"] == name and "|||" not in name
    if not isinstance(start, str) or not is_label or len(tokenize(name)) != 1:
        raise InputError(f"the start symbol of a Hiero grammar is one label, not {start!r}")
    return tokenize(name)[0]


def _in_blocks(lines: Iterable[str]) -> Iterator[dict[int, str]]:
    """The lines that are neither blank nor comments, by their numbers."""
    numbered = enumerate(lines, start=1)
    while block := list(islice(numbered, _BLOCK)):
        yield {number: line for number, line in block if not is_blank_or_comment(line)}
