"""What `tensorparse parse` asks of the parser for each line, and how it prints the answer."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from tensorparse.cli.sources import Source
from tensorparse.deduction.pruning import Beam
from tensorparse.deduction.search import CKY, AStar, UniformCost
from tensorparse.deduction.termination import Goal, TimeLimit
from tensorparse.errors import ChartTooLarge, InputError
from tensorparse.estimation.corpus import Entry, for_each_batch
from tensorparse.formats.kbest import KBestEntry
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.parser import Parser
from tensorparse.parser.parses import Parses
from tensorparse.semirings import Boolean, Log, Viterbi
from tensorparse.structures.multitree import Multitree

_SEARCHES = {"cky": CKY, "uniform-cost": UniformCost, "astar": AStar}


def make_parser(
    grammar: Grammar,
    semiring: str | None,
    search: str,
    beam: int | None,
    timeout: float | None,
    needs_all: bool,
) -> Parser:
    """The parser's semiring tells best-first search whether the best derivation is enough."""
    needs_all = needs_all or semiring in ("count", "inside")
    return Parser(
        grammar,
        semiring=Log() if needs_all else Boolean() if semiring == "boolean" else Viterbi(),
        search=_SEARCHES[search](),
        termination=Goal() if timeout is None else Goal() | TimeLimit(timeout),
        pruning=() if beam is None else Beam(beam),
    )


@dataclass
class Result:
    """One line's answer. A line that could not be read or parsed at all has no `value`."""

    remark: str = ""
    parsed: bool = False
    value: str = ""
    trees: list[Multitree] = field(default_factory=list)
    pruned: bool = False
    cut_short: bool = False


@dataclass(frozen=True)
class Query:
    """Asks for a semiring's value, or for the `kbest` multitrees, or else for the best one."""

    grammar: Grammar
    parser: Parser
    semiring: str | None
    kbest: int | None

    @torch.no_grad()
    def results(self, window: Sequence[Source], advance: Callable[[int], object]) -> list[Result]:
        """A result for each line, whatever becomes of the others in its batch."""
        found: dict[int, Result] = {}

        def work(batch: list[Entry]) -> int:
            try:
                parses = self.parser(batch)
                results, inferences = self._answers(parses), parses.inferences
            except (InputError, ChartTooLarge) as error:
                if len(batch) == 1:
                    results, inferences = [Result(f"not parsed: {error}")], 0
                elif isinstance(error, ChartTooLarge):
                    raise
                else:
                    return sum(work([entry]) for entry in batch)
            for entry, result in zip(batch, results, strict=True):
                # The time limit is each line's own, so a line that shared it gets another try.
                if result.cut_short and len(batch) > 1:
                    inferences += work([entry])
                else:
                    found[id(entry)] = result
                    advance(1)
            return inferences

        for_each_batch([s.components for s in window if not s.fault], self.grammar, work)
        return [
            Result(f"not parsed: {s.fault.path}: {s.fault.cause}")
            if s.fault
            else found[id(s.components)]
            for s in window
        ]

    def as_text(self, index: int, result: Result) -> str:
        if self.kbest:
            return "".join(
                f"{KBestEntry(index, str(tree), self._features(tree), tree.score or 0.0)}\n"
                for tree in result.trees
            )
        return f"{result.trees[0] if result.trees else result.value}\n"

    def as_json(self, index: int, result: Result) -> str:
        record: dict[str, Any] = {"id": index}
        if self.semiring:
            # JSON has no infinities, and most of its readers no numbers past a double's range.
            is_text = result.value not in ("true", "false", "") and math.isinf(float(result.value))
            record["value"] = result.value if is_text else json.loads(result.value or "null")
        elif self.kbest:
            record["trees"] = [self._record(tree) for tree in result.trees]
        else:
            record |= self._record(result.trees[0] if result.trees else None)
        record |= {"pruned": result.pruned, "cut_short": result.cut_short}
        return json.dumps(record | {"remark": result.remark or None}, ensure_ascii=False) + "\n"

    def _record(self, tree: Multitree | None) -> dict[str, Any]:
        if tree is None:
            return dict.fromkeys(("tree", "score", "texts", "features"))
        texts = [tree.text(component) for component in range(self.grammar.components)]
        features = self._features(tree)
        return {"tree": str(tree), "score": tree.score, "texts": texts, "features": features}

    def _features(self, tree: Multitree) -> dict[str, float]:
        if self.grammar.features is None:
            return {}
        return self.grammar.features.total([n.rule for n in tree.nodes() if n.rule is not None])

    def _answers(self, parses: Parses) -> list[Result]:
        if self.semiring:
            values = _values(parses, self.semiring)
            results = [Result(value=v, parsed=v not in ("false", "0", "-inf")) for v in values]
        else:
            trees = (
                parses.topk(self.kbest)
                if self.kbest
                else [[t] if t else [] for t in parses.argmax()]
            )
            results = [Result(trees=ranked, parsed=bool(ranked)) for ranked in trees]
        flags = zip(results, parses.pruned.tolist(), parses.cut_short.tolist(), strict=True)
        for index, (result, pruned, cut_short) in enumerate(flags):
            result.pruned, result.cut_short = pruned, cut_short
            if not result.parsed:
                result.remark = f"no parse: {parses.why_not(index)}"
            if cut_short:
                ending = "--timeout cut the parse short, so the result is a lower bound"
                result.remark = "; ".join(filter(None, (result.remark, ending)))
        return results


class _LogCounting(Log):
    """The log of the number of derivations, for counts that overflow a double."""

    def lift(self, log_weights: Tensor) -> Tensor:
        return log_weights.double().masked_fill(log_weights > -math.inf, 0)


def _values(parses: Parses, semiring: str) -> list[str]:
    if semiring == "boolean":
        return ["true" if exists else "false" for exists in parses.exists().tolist()]
    if semiring != "count":
        scores = parses.log_partition() if semiring == "inside" else parses.max()
        return [repr(float(f"{score:.12g}") + 0.0) for score in scores.tolist()]
    counts = parses.count()
    logs = parses.value(_LogCounting()) if counts.isinf().any() else counts
    return list(map(_format_count, counts.tolist(), logs.tolist()))


def _format_count(count: float, log_count: float) -> str:
    """All the digits where they are exact."""
    if count == math.inf > log_count:
        exponent, fraction = divmod(log_count / math.log(10), 1)
        return f"{10**fraction:.9g}e+{int(exponent)}"
    return str(int(count)) if count <= 2**53 else f"{count:.12g}"
