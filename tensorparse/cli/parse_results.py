"""What `tensorparse parse` asks of the parser for each line, and how it prints the answer."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, cast

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.cli.grammar_files import GrammarFiles
from tensorparse.cli.input_lines import InputLine
from tensorparse.cli.line_loop import CountLines, LineAnswer
from tensorparse.deduction.inputs import TokenizedMultitext
from tensorparse.deduction.pruning import Beam, SideCondition
from tensorparse.deduction.search import CKY, AStar, UniformCost
from tensorparse.deduction.termination import Goal, TimeLimit
from tensorparse.errors import ChartTooLarge, InputError
from tensorparse.estimation.batches import for_each_batch, memory_cost
from tensorparse.formats.kbest import KBestEntry
from tensorparse.formats.penn import format_penn
from tensorparse.formats.treebank import read_treebank
from tensorparse.grammar.bilexical import BilexicalGrammar
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.chart_choice import ChartKind
from tensorparse.parser.coarse_to_fine import CoarseToFine
from tensorparse.parser.parser import Parser
from tensorparse.parser.parses import Parses
from tensorparse.runtime.batching import chunks
from tensorparse.semirings import Boolean, Log, Semiring, Viterbi
from tensorparse.structures.multitree import Multitree
from tensorparse.treebanks.lexicalized import DEFAULT_THRESHOLD
from tensorparse.treebanks.markovization import START, treebank_tree

_SEARCHES = {"cky": CKY, "uniform-cost": UniformCost, "astar": AStar}
# A longer k-best list is printed while it is found. Its line is parsed alone, so that only one
# forest is kept at a time.
_LONGEST_HELD_LIST = 100
# How the semirings' values print for a line with no parse.
_NO_PARSE = ("false", "0", "-inf")


@dataclass(frozen=True)
class ParseRequest:
    """The command's options: a semiring's value, or the `kbest` multitrees, or the best one."""

    semiring: str | None
    kbest: int | None
    json: bool
    penn: bool
    chart: ChartKind | None
    search: str
    beam: int | None
    threshold: float | None
    timeout: float | None

    def parser(self, grammar: Grammar | BilexicalGrammar) -> Parser:
        """The parser for this request."""
        # The semiring tells best-first search whether the best derivation is enough.
        semiring: Semiring = Viterbi()
        if self.kbest or self.semiring in ("count", "inside"):
            semiring = Log()
        elif self.semiring == "boolean":
            semiring = Boolean()
        threshold = self.threshold
        if threshold is None and isinstance(grammar, BilexicalGrammar) and self.search == "cky":
            threshold = DEFAULT_THRESHOLD
        pruning: list[SideCondition] = []
        if threshold:
            pruning.append(CoarseToFine(threshold))
        if self.beam is not None:
            pruning.append(Beam(self.beam))
        return Parser(
            grammar,
            semiring=semiring,
            search=_SEARCHES[self.search](),
            termination=Goal() if self.timeout is None else Goal() | TimeLimit(self.timeout),
            pruning=pruning,
            chart=self.chart,
        )


@dataclass
class ParsedLine:
    """One line's result. A line that could not be read or parsed at all has no `value`."""

    remark: str = ""
    parsed: bool = False
    value: str = ""
    trees: Iterable[Multitree] = ()
    pruned: bool = False
    cut_short: bool = False
    chart: str | None = None


class LineParser:
    """Answers a request for each line. `pruned` counts the lines that were pruned."""

    def __init__(self, request: ParseRequest, grammars: GrammarFiles) -> None:
        self.request, self.grammars = request, grammars
        self.grammar = grammars.grammar
        lexicalized = grammars.lexicalized
        self.parser = request.parser(lexicalized.bilexical() if lexicalized else self.grammar)
        if request.chart == "dense":
            # If that chart cannot serve, an empty batch says so once, and not for each line.
            self.parser([])
        self.pruned = 0
        self._prints_as_found = (request.kbest or 0) > _LONGEST_HELD_LIST

    @property
    def _has_first_pass(self) -> bool:
        pruning = cast("list[SideCondition]", self.parser.pruning)
        is_coarse_to_fine = any(isinstance(condition, CoarseToFine) for condition in pruning)
        return self.request.search == "astar" or is_coarse_to_fine

    def answers(self, window: Sequence[InputLine], count: CountLines) -> Iterator[LineAnswer]:
        """An answer for each line, whatever becomes of the others in its batch."""
        show = self._as_json if self.request.json else self._as_text
        for grammar, run in self.grammars.runs(window):
            if grammar is not self.grammar:
                self.grammar, self.parser = grammar, self.request.parser(grammar)
            for lines in chunks(run, 1 if self._prints_as_found else len(run)):
                for line, result in zip(lines, self._results(lines, count), strict=True):
                    self.pruned += result.pruned
                    output = show(line.id, result)
                    yield LineAnswer(output, result.remark, failed=not result.parsed)

    @torch.no_grad()
    def _results(self, lines: Sequence[InputLine], count: CountLines) -> list[ParsedLine]:
        # Batches come in the order of length, so each result is kept under the `id` of its input.
        by_identity: dict[int, ParsedLine] = {}

        def work(batch: list[TokenizedMultitext]) -> float:
            try:
                parses = self.parser(batch)
                results = self._query(parses)
                cost = memory_cost(parses, self._has_first_pass)
            except (InputError, ChartTooLarge) as error:
                if len(batch) == 1:
                    results, cost = [ParsedLine(f"not parsed: {error}")], 0
                elif isinstance(error, ChartTooLarge):
                    raise  # `for_each_batch` halves the batch.
                else:  # Some line is at fault, so each is parsed alone.
                    return sum(work([multitext]) for multitext in batch)
            for multitext, result in zip(batch, results, strict=True):
                # The time limit is each line's own, so a line that shared it gets another try.
                if result.cut_short and len(batch) > 1:
                    cost += work([multitext])
                else:
                    by_identity[id(multitext)] = result
                    count(1)
            return cost

        readable = [line.components for line in lines if not line.fault]
        for_each_batch(readable, self.grammar, work)
        return [
            ParsedLine(f"not parsed: {line.why_unread}")
            if line.fault
            else by_identity[id(line.components)]
            for line in lines
        ]

    def _query(self, parses: Parses) -> list[ParsedLine]:
        semiring, kbest = self.request.semiring, self.request.kbest
        if self._prints_as_found:
            ranked = islice(parses.enumerate(0), kbest)
            best = list(islice(ranked, 1))
            results = [ParsedLine(trees=chain(best, ranked), parsed=bool(best))]
        elif kbest:
            results = [ParsedLine(trees=trees, parsed=bool(trees)) for trees in parses.topk(kbest)]
        elif semiring:
            values = _values(parses, semiring)
            results = [ParsedLine(value=value, parsed=value not in _NO_PARSE) for value in values]
        else:
            results = [
                ParsedLine(trees=[tree], parsed=True) if tree else ParsedLine()
                for tree in parses.argmax()
            ]
        pruned, cut_short = parses.pruned.tolist(), parses.cut_short.tolist()
        for index, result in enumerate(results):
            result.pruned, result.cut_short = pruned[index], cut_short[index]
            result.chart = parses.chart
            remarks = [] if result.parsed else [f"no parse: {parses.why_not(index)}"]
            if result.cut_short:
                remarks.append("--timeout cut the parse short, so the result is a lower bound")
            result.remark = "; ".join(remarks)
        return results

    def _as_text(self, line_id: int, result: ParsedLine) -> Iterator[str]:
        if self.request.kbest:
            for tree in result.trees:
                text, features = self._text(tree), self._features(tree)
                yield f"{KBestEntry(line_id, text, features, tree.score or 0.0)}\n"
        else:
            best = next(iter(result.trees), None)
            text = result.value if best is None else self._text(best)
            yield f"{text}\n"

    def _as_json(self, line_id: int, result: ParsedLine) -> Iterator[str]:
        """One object, in pieces so that a long list of trees is printed as it is found."""
        yield f'{{"id": {line_id}, '
        if self.request.kbest:
            yield '"trees": ['
            for rank, tree in enumerate(result.trees):
                separator = ", " if rank else ""
                yield separator + json.dumps(self._record(tree), ensure_ascii=False)
            yield "]"
        elif self.request.semiring:
            yield _json_members({"value": _json_value(result.value)})
        else:
            best = next(iter(result.trees), None)
            yield _json_members(self._record(best))
        notes = {
            "pruned": result.pruned,
            "cut_short": result.cut_short,
            "chart": result.chart,
            "remark": result.remark or None,
        }
        yield ", " + _json_members(notes) + "}\n"

    def _record(self, tree: Multitree | None) -> dict[str, Any]:
        if tree is None:
            return dict.fromkeys(("tree", "score", "texts", "features"))
        texts = [tree.text(component) for component in range(self.grammar.components)]
        features = self._features(tree)
        return {"tree": self._text(tree), "score": tree.score, "texts": texts, "features": features}

    def _text(self, tree: Multitree) -> str:
        if not self.request.penn:
            return str(tree)
        # Only the labels of a smoothed treebank grammar have marks to be taken off.
        return format_penn(treebank_tree(tree) if self.grammar.start == (START,) else tree)

    def _features(self, tree: Multitree) -> dict[str, float]:
        if self.grammar.features is None:
            return {}
        rules = [node.rule for node in tree.nodes() if node.rule is not None]
        return self.grammar.features.total(rules)


def lines_of_trees(
    paths: Sequence[str], encoding: str | None, skip_faulty: bool
) -> Iterator[InputLine]:
    """The words of each tree, numbered as if they were lines."""
    treebanks = (read_treebank(path, encoding, skip_faulty=skip_faulty) for path in paths)
    for number, tree in enumerate(chain.from_iterable(treebanks), start=1):
        words = list(map(str, tree.words()))
        yield InputLine(number, components=(words,))


def _json_members(record: dict[str, Any]) -> str:
    """A JSON object without its braces."""
    return json.dumps(record, ensure_ascii=False)[1:-1]


def _json_value(value: str) -> object:
    """A printed value as JSON's boolean, number or null; or as a string if it is infinite."""
    # JSON has no infinities, and most of its readers no numbers past a double's range.
    if value not in ("true", "false", "") and math.isinf(float(value)):
        return value
    return json.loads(value or "null")


class _LogCounting(Log):
    """The log of the number of derivations, for counts that overflow a double."""

    def lift(self, log_weights: Float[Tensor, "..."]) -> Float[Tensor, "..."]:
        return log_weights.double().masked_fill(log_weights > -math.inf, 0)


def _values(parses: Parses, semiring: str) -> list[str]:
    if semiring == "boolean":
        return ["true" if exists else "false" for exists in parses.exists().tolist()]
    if semiring == "count":
        counts = parses.count()
        logs = parses.value(_LogCounting()) if counts.isinf().any() else counts
        return list(map(_format_count, counts.tolist(), logs.tolist()))
    scores = parses.log_partition() if semiring == "inside" else parses.max()
    # Adding 0.0 turns -0.0 into 0.0.
    return [repr(float(f"{score:.12g}") + 0.0) for score in scores.tolist()]


def _format_count(count: float, log_count: float) -> str:
    """All the digits where they are exact. `log_count` is read only if `count` has overflowed."""
    if count == math.inf and log_count < math.inf:
        exponent, fraction = divmod(log_count / math.log(10), 1)
        return f"{10**fraction:.9g}e+{int(exponent)}"
    return str(int(count)) if count <= 2**53 else f"{count:.12g}"
