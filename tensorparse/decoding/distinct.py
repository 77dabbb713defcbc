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

from tensorparse.decoding.beams import rank, recombine
from tensorparse.decoding.rules import Rules
from tensorparse.decoding.survivors import Found, Survivors
from tensorparse.sparse.items import cat, take
from tensorparse.tensors.memory import require_memory
from tensorparse.tensors.ragged import offsets_of, ranges, where_true

# The first limit admits this many inferences for each output wanted, and each next one so many
# times more.
_INFERENCES_PER_OUTPUT = 6
_GROWTH = 2
_ROUNDING = 1e-6
_LENGTHS = 2**16


class Spellings:
    """Pieces of output as a polynomial hash of 48 bits, above their length."""

    empty = 0

    def __init__(self, words: int, device: torch.device) -> None:
        generator = torch.Generator(device).manual_seed(0)
        codes = torch.empty(words, dtype=torch.int64, device=device).random_(generator=generator)
        self.word_states = codes * _LENGTHS + 1
        self.word_scores = torch.zeros_like(codes, dtype=torch.float64)
        self._powers = codes.new_full((_LENGTHS,), 0x2545F4914F6CDD1D)
        self._powers[0] = 1
        self._powers = self._powers.cumprod(0)
        self._ids: dict[str, int] = {}

    def word_ids(self, words: Iterable[str]) -> list[int]:
        return [self._ids.setdefault(word, len(self._ids)) for word in words]

    def join(self, firsts: Tensor, seconds: Tensor) -> tuple[Tensor, Tensor]:
        lengths = firsts & (_LENGTHS - 1)
        shifted = (firsts - lengths) * self._powers.index_select(0, seconds & (_LENGTHS - 1))
        return shifted + lengths + seconds, self.word_scores.new_zeros(len(firsts))


class DistinctOutputs:
    """Makes new items, each of which is one output of an old item, with its best derivation."""

    def __init__(
        self,
        old: Survivors,
        rules: Rules,
        sentences: Int64[Tensor, " cells"],
        count: int,
        outputs: Sequence[int],
        k: int,
    ) -> None:
        self.old, self.rules, self.outputs, self.count, self.k = old, rules, outputs, count, k
        self.sentences = sentences[old.cells]
        totals, owners = old.scores[old.goals] + old.endings, self.sentences[old.goals]
        best = totals.new_full((count,), -math.inf).scatter_reduce_(0, owners, totals, "amax")
        self.goal_regrets = best[owners] - totals
        self.found, self.regrets, self.rounds = self._regrets()
        self.spellings = Spellings(len(rules.words), totals.device)
        self.new_rounds = old.rounds[:1]
        self.scores, self.items = old.scores[:1], old.goals.new_zeros(1)

    def find(self) -> Survivors:
        owners = self.sentences[self.found.head]
        ordered = torch.nn.functional.pad(
            self.regrets[rank(owners, -self.regrets, self.count)], (0, 1)
        )
        offsets = offsets_of(owners, self.count)
        open_inputs, admitted = offsets.diff() > 0, _INFERENCES_PER_OUTPUT * self.k
        limits = ordered.new_zeros(self.count)
        goals: list[tuple[Tensor, ...]] = [(self.old.goals[:0], self.old.endings[:0])]
        while bool(open_inputs.any()):
            last = offsets[:-1] + admitted
            counted = ordered[torch.minimum(last, offsets[1:] - 1)]
            limits = torch.where(
                last < offsets[1:], counted, counted.clamp(min=_GROWTH * limits + 1)
            )
            items, endings, cut = self._within((limits + _ROUNDING).masked_fill(~open_inputs, -1))
            owners = self.sentences[self.items[items]]
            open_inputs &= cut & (torch.bincount(owners, minlength=self.count) < self.k)
            goals.append(take((items, endings), where_true(~open_inputs[owners])))
            admitted *= _GROWTH
        return Survivors(self.new_rounds, self.scores, self.old.cells[self.items], *cat(goals))

    def _regrets(
        self,
    ) -> tuple[Found, Float64[Tensor, " inferences"], Int64[Tensor, " inferences"]]:
        """The inferences that lead to a goal, in order, with their regrets and their rounds."""
        old, parts = self.old, []
        of_items = torch.full_like(old.scores, math.inf).index_copy_(
            0, old.goals, self.goal_regrets
        )
        for number, found in reversed(list(enumerate(old.rounds))):
            found = Found(*take(found, where_true(of_items.index_select(0, found.head) < math.inf)))
            regrets = of_items[found.head] + (old.scores[found.head] - found.score)
            for children in found.children.T:
                of_items.scatter_reduce_(0, children, regrets, "amin")
            parts.append((*found, regrets, torch.full_like(found.head, number)))
        *columns, regrets, rounds = cat(parts[::-1])
        return Found(*columns), regrets, rounds

    def _within(
        self, limits: Float64[Tensor, " inputs"]
    ) -> tuple[Tensor, Tensor, Bool[Tensor, " inputs"]]:
        """Each input's best goals within its limit, their endings, and if the limit cut any off."""
        owners = self.sentences[self.found.head]
        slack = limits[owners] - self.regrets
        self.cut = torch.zeros_like(limits, dtype=torch.bool)
        self.cut[owners[slack < 0]] = True
        admitted = where_true(slack >= 0)
        found, slack = Found(*take(self.found, admitted)), slack[admitted]
        rules, sides = found.rule.unique(return_inverse=True)
        self.sides = [self.rules.spell(rules, d, self.spellings) for d in self.outputs]
        openings = torch.cat([side.openings for side in self.sides], 1)

        # The outputs of old item i are the `sizes[i]` new items from `first[i]` on, the best first.
        self.first, self.sizes = torch.zeros_like(self.sentences), torch.zeros_like(self.sentences)
        self.sizes[0] = 1
        self.hashes = openings.new_zeros(len(self.scores), openings.shape[1])
        counts = torch.bincount(self.rounds[admitted])
        for rows in torch.arange(len(slack), device=slack.device).split(
            counts[counts > 0].tolist()
        ):
            rows, tried = self._combine(rows, found, slack)
            hashes = self._spell(sides[rows], tried.children, openings)
            self._store(tried, hashes)

        owners = self.sentences[self.old.goals]
        rows, items, slack = self._choose(self.old.goals, limits[owners] - self.goal_regrets)
        self.cut[owners[self.sizes[self.old.goals] == 0]] = True
        endings = self.old.endings[rows]
        kept, _ = self._best(
            owners[rows], self.scores[items] + endings, self.hashes[items], self.count
        )
        return items[kept], endings[kept], self.cut

    def _combine(self, rows: Tensor, found: Found, slack: Tensor) -> tuple[Tensor, Found]:
        """Some inferences with every choice of their children's outputs that the slack allows."""
        left, children = slack[rows], found.children[rows]
        for place in range(children.shape[1] - 1):
            chosen, items, left = self._choose(children[:, place], left, found.head[rows])
            rows, children = take((rows, children), chosen)
            children[:, place] = items
        head, edge, rule, score = take(found[:-1], rows)
        return rows, Found(head, edge, rule, score - (slack[rows] - left), children)

    def _choose(
        self, olds: Tensor, slack: Tensor, heads: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Each output of each old item within its slack: the row, the output, the slack left."""
        sizes = self.sizes[olds]
        require_memory(200 * int(sizes.sum()), sizes.device, f"a list of the {self.k} best outputs")
        rows, items = ranges(self.first[olds], sizes)
        slack = (slack - self.old.scores[olds]).index_select(0, rows) + self.scores.index_select(
            0, items
        )
        owners = self.sentences[olds if heads is None else heads]
        self.cut[owners.index_select(0, rows[slack < 0])] = True
        rows, items, slack = take((rows, items, slack), where_true(slack >= 0))
        return rows, items, slack

    def _spell(self, rules: Tensor, children: Tensor, openings: Tensor) -> Tensor:
        """The hashes of the pieces that each rule makes of its children."""
        hashes, column = openings.index_select(0, rules), 0
        for side in self.sides:
            for steps in side.steps:
                place, source, target, _, phrase = steps.index_select(0, rules).T
                items = children.gather(1, place[:, None] % children.shape[1]).squeeze(1)
                pieces = self.hashes.view(-1).index_select(
                    0, items * hashes.shape[1] + column + source
                )
                targets = target[:, None] + column
                joined, _ = self.spellings.join(hashes.gather(1, targets).squeeze(1), pieces)
                hashes.scatter_(1, targets, self.spellings.join(joined, phrase)[0][:, None])
            column += side.openings.shape[1]
        return hashes

    def _store(self, tried: Found, hashes: Tensor) -> None:
        olds, groups = tried.head.unique(return_inverse=True)
        kept, sizes = self._best(groups, tried.score, hashes, len(olds))
        self.first[olds], self.sizes[olds] = len(self.scores) + sizes.cumsum(0) - sizes, sizes
        best = Found(*take(tried, kept))
        numbers = torch.arange(len(kept), device=kept.device) + len(self.scores)
        self.new_rounds.append(best._replace(head=numbers))
        stored = self.scores, self.items, self.hashes
        self.scores, self.items, self.hashes = cat([stored, (best.score, best.head, hashes[kept])])

    def _best(
        self, groups: Tensor, scores: Tensor, hashes: Tensor, count: int
    ) -> tuple[Tensor, Tensor]:
        """The best row of each of a group's k best outputs, in order, and each group's count."""
        order = rank(groups, scores, count)
        winners = order[recombine(*take((groups, hashes), order))[0]]
        sizes = torch.bincount(groups[winners], minlength=count)
        _, rows = ranges(sizes.cumsum(0) - sizes, sizes.clamp(max=self.k))
        return winners[rows], sizes.clamp(max=self.k)
