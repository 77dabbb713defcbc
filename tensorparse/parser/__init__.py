"""`Parser`, `parse` and their results.

| Modules | Job |
|---|---|
| `parser`, `chart_choice` | running a parse, on the chart that suits it |
| `parses`, `outcomes` | the result, and which run of the algorithm answers each query |
| `weighted_forest`, `forest_trees`, `tree_scores`, `lattice_pruning`, `why_not` | the answers |
| `dense_layout`, `dense_problem`, `dense_parses`, `near_best` | the same on the dense chart |
| `coarse_to_fine`, `dense_astar`, `item_tables` | a dense pass that prunes or guides a sparse one |
"""
