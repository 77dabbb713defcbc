"""The k best distinct outputs among the survivors of a search, for a whole batch at once.

An inference's *regret* is how far the best derivation through it lies below its input's best. One
pass from the bottom lists, for every item, its distinct outputs whose regret stays within a limit.
If that gives an input k outputs, they are exactly its best; if not, the limit is raised. Outputs
are compared by a hash that can be joined as they are.
"""

import math
from collections.abc import Iterable, Sequence

import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.decoding.beams import MIX, rank, recombine
from tensorparse.decoding.output_sides import OutputSteps
from tensorparse.decoding.ranked_rules import RankedRules
from tensorparse.decoding.survivors import NO_ITEM, CubeInferences, Endings, Survivors
from tensorparse.runtime.interruption import check_limits
from tensorparse.semirings.inside import segment_max
from tensorparse.sparse.items import cat, take
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.ragged import offsets_of, ranges, starts_of, where_true

# The first limit admits this many inferences for each output wanted, and each next one so many
# times more.
_INFERENCES_PER_OUTPUT = 6
_GROWTH = 2
_ROUNDING = 1e-6
_BYTES_PER_CHOICE = 200
# A state is a hash times this, plus the length of its piece.
_LENGTHS = 2**16


class Spellings:
    """Pieces of output as a polynomial hash of 48 bits, above their length."""

    empty = 0

    def __init__(self, words: int, device: torch.device) -> None:
        generator = torch.Generator().manual_seed(0)
        codes = torch.empty(words, dtype=torch.int64, device="cpu").random_(generator=generator)
        codes = codes.to(device)
        self.word_states = codes * _LENGTHS + 1
        self.word_scores = torch.zeros_like(codes, dtype=torch.float64)
        self._powers = codes.new_full((_LENGTHS,), MIX)
        self._powers[0] = 1
        self._powers = self._powers.cumprod(0)
        self._ids: dict[str, int] = {}

    def word_ids(self, words: Iterable[str]) -> list[int]:
        return [self._ids.setdefault(word, len(self._ids)) for word in words]

    def join(
        self, firsts: Int64[Tensor, " pairs"], seconds: Int64[Tensor, " pairs"]
    ) -> tuple[Int64[Tensor, " pairs"], Float64[Tensor, " pairs"]]:
        lengths = firsts & (_LENGTHS - 1)
        shifted = (firsts - lengths) * self._powers.index_select(0, seconds & (_LENGTHS - 1))
        return shifted + lengths + seconds, self.word_scores.new_zeros(len(firsts))


class DistinctOutputs:
    """Makes new items, each of which is one output of an old item, with its best derivation.

    An inference's *slack* is what is left of its input's limit after its regret. Choosing a worse
    output of a child uses some of it up.
    """

    def __init__(
        self,
        old: Survivors,
        rules: RankedRules,
        sentences: Int64[Tensor, " cells"],
        count: int,
        outputs: Sequence[int],
        k: int,
    ) -> None:
        self.old, self.rules, self.outputs, self.count, self.k = old, rules, outputs, count, k
        #: The input of each old item.
        self.sentences = sentences[old.cells]
        totals = old.scores[old.endings.item] + old.endings.score
        owners = self.sentences[old.endings.item]
        self.ending_regrets = segment_max(totals, owners, count)[owners] - totals
        self.found, self.regrets, self.round_numbers = self._useful_inferences()
        self.spellings = Spellings(len(rules.words), totals.device)
        # The new items: the inferences that make them, their scores, and their old items.
        self.new_rounds = old.rounds[:1]
        self.scores, self.old_items = old.scores[:1], owners.new_zeros(1)

    def find(self) -> Survivors:
        """Raise each input's limit until it has k outputs, or the limit cuts none off."""
        owners = self.sentences[self.found.head]
        by_input = self.regrets[rank(owners, -self.regrets, self.count)]
        by_input = torch.nn.functional.pad(by_input, (0, 1))
        offsets = offsets_of(owners, self.count)
        unfinished, admitted = offsets.diff() > 0, _INFERENCES_PER_OUTPUT * self.k
        limits = by_input.new_zeros(self.count)
        finished = [self.old.endings.at(owners[:0])]
        while bool(unfinished.any()):
            check_limits()
            # The limit is the regret of the last inference admitted. Once all are, it just grows.
            last = offsets[:-1] + admitted
            counted = by_input[torch.minimum(last, offsets[1:] - 1)]
            grown = counted.clamp(min=_GROWTH * limits + 1)
            limits = torch.where(last < offsets[1:], counted, grown)
            endings = self._within((limits + _ROUNDING).masked_fill(~unfinished, -1))
            owners = self.sentences[self.old_items[endings.item]]
            unfinished &= self.cut_off & (torch.bincount(owners, minlength=self.count) < self.k)
            finished.append(endings.at(where_true(~unfinished[owners])))
            admitted = min(admitted * _GROWTH, len(self.regrets) + 1)
        cells = self.old.cells[self.old_items]
        return Survivors(self.new_rounds, self.scores, cells, Endings(*cat(finished)))

    def _useful_inferences(
        self,
    ) -> tuple[CubeInferences, Float64[Tensor, " inferences"], Int64[Tensor, " inferences"]]:
        """The inferences that lead to a goal, in order, with their regrets and their rounds."""
        old, parts = self.old, []
        of_items = torch.full_like(old.scores, math.inf)
        of_items.scatter_reduce_(0, old.endings.item, self.ending_regrets, "amin")
        for number, found in reversed(list(enumerate(old.rounds))):
            found = found.at(where_true(of_items.index_select(0, found.head) < math.inf))
            regrets = of_items[found.head] + (old.scores[found.head] - found.score)
            for children in found.children.T:
                of_items.scatter_reduce_(0, children, regrets, "amin")
            parts.append((*found, regrets, torch.full_like(found.head, number)))
        *columns, regrets, rounds = cat(parts[::-1])
        return CubeInferences(*columns), regrets, rounds

    def _within(self, limits: Float64[Tensor, " inputs"]) -> Endings:
        """Each input's best endings within its limit. `cut_off` tells where that lost any."""
        owners = self.sentences[self.found.head]
        slack = limits[owners] - self.regrets
        self.cut_off: Bool[Tensor, " inputs"] = torch.zeros_like(limits, dtype=torch.bool)
        self.cut_off[owners[slack < 0]] = True
        admitted = where_true(slack >= 0)
        found, slack = self.found.at(admitted), slack[admitted]
        rules, rule_numbers = found.rule.unique(return_inverse=True)
        self.sides = [self.rules.spell(rules, d, self.spellings) for d in self.outputs]
        openings = torch.cat([side.openings for side in self.sides], 1)

        # The outputs of old item i are the `sizes[i]` new items from `first[i]` on, the best first.
        self.first, self.sizes = torch.zeros_like(self.sentences), torch.zeros_like(self.sentences)
        self.sizes[NO_ITEM] = 1
        self.hashes = openings.new_zeros(len(self.scores), openings.shape[1])
        per_round = torch.bincount(self.round_numbers[admitted])
        all_rows = torch.arange(len(slack), device=slack.device)
        for rows in all_rows.split(per_round[per_round > 0].tolist()):
            rows, tried = self._combine(rows, found, slack)
            self._store(tried, self._spell(rule_numbers[rows], tried.children, openings))

        goals = self.old.endings.item
        owners = self.sentences[goals]
        rows, items, _ = self._choose(goals, limits[owners] - self.ending_regrets, owners)
        self.cut_off[owners[self.sizes[goals] == 0]] = True
        endings = self.old.endings.at(rows)._replace(item=items)
        totals = self.scores[items] + endings.score
        kept, _ = self._best(owners[rows], totals, self.hashes[items], self.count)
        return endings.at(kept)

    def _combine(
        self, rows: Int64[Tensor, " rows"], found: CubeInferences, slack: Float64[Tensor, " found"]
    ) -> tuple[Int64[Tensor, " tried"], CubeInferences]:
        """Some inferences with every choice of their children's outputs that the slack allows."""
        left_over, children = slack[rows], found.children[rows]
        for place in range(children.shape[1] - 1):
            owners = self.sentences[found.head[rows]]
            chosen, items, left_over = self._choose(children[:, place], left_over, owners)
            rows, children = take((rows, children), chosen)
            children[:, place] = items
        head, edge, rule, score = take((found.head, found.edge, found.rule, found.score), rows)
        return rows, CubeInferences(head, edge, rule, score - (slack[rows] - left_over), children)

    def _choose(
        self,
        old_items: Int64[Tensor, " rows"],
        slack: Float64[Tensor, " rows"],
        sentences: Int64[Tensor, " rows"],
    ) -> tuple[Int64[Tensor, " chosen"], Int64[Tensor, " chosen"], Float64[Tensor, " chosen"]]:
        """Each output of each old item within its slack: the row, the output, the slack left."""
        sizes = self.sizes[old_items]
        needed = _BYTES_PER_CHOICE * int(sizes.sum())
        require_memory(needed, sizes.device, f"a list of the {self.k} best outputs")
        rows, items = ranges(self.first[old_items], sizes)
        without_the_best = (slack - self.old.scores[old_items]).index_select(0, rows)
        slack = without_the_best + self.scores.index_select(0, items)
        self.cut_off[sentences.index_select(0, rows[slack < 0])] = True
        rows, items, slack = take((rows, items, slack), where_true(slack >= 0))
        return rows, items, slack

    def _spell(
        self,
        rules: Int64[Tensor, " tried"],
        children: Int64[Tensor, "tried places+1"],
        openings: Int64[Tensor, "rules pieces"],
    ) -> Int64[Tensor, "tried pieces"]:
        """The hashes of the pieces that each rule makes of its children."""
        hashes, join = openings.index_select(0, rules), self.spellings.join
        first_column = 0
        for side in self.sides:
            for steps in side.steps:
                step = OutputSteps.of(steps.index_select(0, rules))
                items = children.gather(1, step.place[:, None] % children.shape[1]).squeeze(1)
                sources = items * hashes.shape[1] + first_column + step.source
                targets = (first_column + step.target)[:, None]
                so_far = hashes.gather(1, targets).squeeze(1)
                with_child, _ = join(so_far, self.hashes.view(-1).index_select(0, sources))
                with_phrase, _ = join(with_child, step.phrase)
                hashes.scatter_(1, targets, with_phrase[:, None])
            first_column += side.openings.shape[1]
        return hashes

    def _store(self, tried: CubeInferences, hashes: Int64[Tensor, "tried pieces"]) -> None:
        """Make a new item of each of the k best outputs of each old one."""
        old_items, groups = tried.head.unique(return_inverse=True)
        kept, sizes = self._best(groups, tried.score, hashes, len(old_items))
        self.first[old_items] = len(self.scores) + starts_of(sizes)
        self.sizes[old_items] = sizes
        best = tried.at(kept)
        numbers = torch.arange(len(kept), device=kept.device) + len(self.scores)
        self.new_rounds.append(best._replace(head=numbers))
        self.scores = torch.cat([self.scores, best.score])
        self.old_items = torch.cat([self.old_items, best.head])
        self.hashes = torch.cat([self.hashes, hashes[kept]])

    def _best(
        self,
        groups: Int64[Tensor, " rows"],
        scores: Float64[Tensor, " rows"],
        hashes: Int64[Tensor, "rows pieces"],
        count: int,
    ) -> tuple[Int64[Tensor, " kept"], Int64[Tensor, " count"]]:
        """The best row of each of a group's k best outputs, in order, and each group's count."""
        order = rank(groups, scores, count)
        first_of_each_output, _ = recombine(*take((groups, hashes), order))
        winners = order[first_of_each_output]
        sizes = torch.bincount(groups[winners], minlength=count)
        _, rows = ranges(starts_of(sizes), sizes.clamp(max=self.k))
        return winners[rows], sizes.clamp(max=self.k)
