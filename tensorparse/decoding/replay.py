"""The survivors of a search as the items, inferences and axioms of Logic CTM."""

import torch
from einops import rearrange
from jaxtyping import Int64
from torch import Tensor

from tensorparse.decoding.cube_search import SearchResult, leaf_weights
from tensorparse.decoding.survivors import NO_ITEM, CubeInferences
from tensorparse.deduction.inputs import Inputs
from tensorparse.grammar.normal_form import NO_TERM
from tensorparse.runtime.interruption import check_limits
from tensorparse.sparse.chart import ChartEdges
from tensorparse.sparse.items import cat
from tensorparse.tensors.ragged import Groups, number_rows, where_true


class Replay:
    """Items are numbered afresh: `NO_ITEM`, the survivors, the goals, and the intermediate items.

    A *use* is a surviving inference, and an axiom of Logic CTM. It has an axiom of Logic CT,
    `leaves` as in `CellGraph`, and a gain from the language models. A goal is a copy of a survivor
    whose uses also take the ending, so a derivation has just one use for each production.
    """

    def __init__(
        self, result: SearchResult, inputs: Inputs, cell_sizes: Int64[Tensor, " cells"]
    ) -> None:
        cells, rules, survivors = result.cells, result.rules, result.survivors
        found, endings = survivors.useful(), survivors.endings
        check_limits()
        no_item_and_heads = torch.nn.functional.pad(found.head, (1, 0), value=NO_ITEM)
        numbers, first = number_rows(no_item_and_heads)
        old_items, heads = no_item_and_heads[first], numbers[1:]
        check_limits()
        ending_items = torch.searchsorted(old_items, endings.item)
        goal_of_copy, copied = Groups.by(heads, len(old_items)).expand(ending_items)
        check_limits()
        uses = CubeInferences(*cat([found, found.at(copied)]))
        heads = torch.cat([heads, len(old_items) + goal_of_copy])

        self.first_goal = len(old_items)
        self.first_intermediate = self.first_goal + len(endings.item)
        check_limits()
        self.axioms = rules.axioms[uses.rule]
        self.leaves = cells.leaves[uses.edge]
        self.bypass_leaves = torch.cat([torch.zeros_like(found.head), endings.leaf[goal_of_copy]])
        check_limits()
        given = rules.log_weights[uses.rule] + result.input_weights[uses.edge]
        self.gains = uses.score - survivors.scores[uses.children].sum(1) - given
        bypass_weights = leaf_weights(inputs, endings.leaf[:, None], result.arc_weights)
        self.gains[len(found.head) :] += (endings.score - bypass_weights)[goal_of_copy]

        #: The cell and the size of each item.
        self.cells = survivors.cells[torch.cat([old_items, endings.item])]
        self.sizes = cell_sizes[self.cells]
        check_limits()
        children = rearrange(uses.children, "use place -> place use").contiguous()
        new_item = torch.zeros_like(survivors.cells)
        new_item[old_items] = torch.arange(len(old_items), device=old_items.device)
        self.edges = self._binarize(heads, new_item[children])
        # As in Logic CT, a production of a single child applies before any beam.
        is_unary = (self.leaves[:, 0] > 0) & (self.leaves[:, 1:] == 0).all(1)
        is_unary = torch.nn.functional.pad(is_unary, (0, 1))[self.edges.term]
        check_limits()
        count = len(self.cells)
        #: The edges by their only child, and the others by each of their children.
        self.unary_by_child = Groups.by(self.edges.left * is_unary, count)
        check_limits()
        self.by_left = Groups.by(self.edges.left * ~is_unary, count)
        check_limits()
        self.by_right = Groups.by(self.edges.right, count)

    def _binarize(
        self, heads: Int64[Tensor, " uses"], children: Int64[Tensor, "places+1 uses"]
    ) -> ChartEdges:
        """Children after the second are gathered by intermediate items, each for one use."""
        left, right, *further = children.unbind()
        edges = []
        for child in further:
            check_limits()
            rows = where_true(child != NO_ITEM)
            made = torch.arange(len(self.cells), len(self.cells) + len(rows), device=rows.device)
            edges.append((made, left[rows], right[rows], torch.full_like(made, NO_TERM)))
            self.sizes = torch.cat([self.sizes, self.sizes[left[rows]] + self.sizes[right[rows]]])
            self.cells = torch.cat([self.cells, self.cells[heads[rows]]])
            left[rows], right[rows] = made, child[rows]
        edges.append((heads, left, right, torch.arange(len(heads), device=heads.device)))
        return ChartEdges(*cat(edges))
