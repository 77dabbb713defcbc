"""A vectorized chart parser for parsing, alignment, estimation and translation.

The public names load when they are first used, so that `tensorparse --help` needs no torch.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "TensorParseError": "errors",
    "TensorParseWarning": "errors",
    "Semiring": "semirings",
    "DSpan": "structures.dspan",
    "Lattice": "structures.lattice",
    "Multitree": "structures.multitree",
    "Production": "structures.production",
    "Terminal": "structures.production",
    "Grammar": "grammar.grammar",
    "BilexicalGrammar": "grammar.bilexical",
    "Derivations": "distributions.derivations",
    "PCFG": "distributions.pcfg",
    "LowRankPCFG": "distributions.low_rank_pcfg",
    "SpanCRF": "distributions.span_crf",
    "ITG": "distributions.itg",
    "DenseGMTG": "distributions.dense_gmtg",
    "Parser": "distributions.parser",
    "parse": "distributions.parser",
    "Aligner": "translation.alignment.aligner",
    "LanguageModel": "translation.language_model",
    "Features": "formats.features",
    "read_treebank": "formats.treebank",
    "estimate": "estimation.em",
    "maximize": "estimation.gradient",
    "Likelihood": "estimation.likelihood",
    "LogLinear": "estimation.likelihood",
    "relative_frequency": "estimation.treebank",
    "treebank_pcfg": "estimation.pcfg",
    "treebank_tree": "estimation.markovization",
    "LexicalizedPCFG": "estimation.lexicalized",
    "PivotAligner": "translation.alignment.pivot",
    "HierarchicalAligner": "translation.alignment.hierarchical",
    "Decoder": "translation.decoding.decoder",
    "LogicCTM": "translation.decoding.logic_ctm",
    "score": "translation.scoring.score",
    "ParaphraseGrammar": "translation.scoring.paraphrases",
    "Translator": "translation.translator",
}
_MODULES = {
    "semirings": "semirings",
    "views": "views",
    "logics": "parsing.logics",
    "search": "parsing.search",
    "termination": "parsing.termination",
    "pruning": "parsing.pruning",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_HOMES | _MODULES)
