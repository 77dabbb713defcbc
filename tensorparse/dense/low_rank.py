"""Two other forms of a low-rank grammar: with its rules listed, and with its labels summed out."""

import contextlib
import math
from collections.abc import Callable, Iterator

import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.dense.general.working_memory import step_bytes
from tensorparse.dense.log_products import log_product
from tensorparse.dense.request import Request, in_parts
from tensorparse.errors import ChartTooLarge
from tensorparse.tensors.memory import require_memory

# How many rules are listed at once, if each sentence has its own.
_RULES_AT_ONCE = 2**25
# The listing and its intermediate results, in units of its own size.
_COPIES = 6


def listed_rules(
    heads: Float[Tensor, "#B NT R"],
    lefts: Float[Tensor, "#B S R"],
    rights: Float[Tensor, "#B S R"],
    *,
    checked: bool,
) -> tuple[Float[Tensor, "#B NT S S"], Bool[Tensor, " #B"]]:
    """The score of every rule, and where the range of the type was not enough."""
    (_, labels, rank), symbols = heads.shape, lefts.shape[1]
    if not torch.compiler.is_compiling():
        numbers = max(map(len, (heads, lefts, rights))) * labels * symbols * (symbols + rank)
        what = f"listing the {labels * symbols**2:,} rules"
        require_memory(_COPIES * numbers * heads.element_size(), heads.device, what)
    pairs = (heads[:, :, None] + lefts[:, None]).flatten(1, 2)
    rules, inexact = log_product(pairs, rights.mT, checked=checked)
    return rules.unflatten(1, (labels, symbols)), inexact.any(1)


@contextlib.contextmanager
def naming_mbr() -> Iterator[None]:
    """Tell someone whose listed rules do not fit what to ask instead."""
    try:
        yield
    except ChartTooLarge as error:
        if "mbr()" in str(error):
            raise
        raise ChartTooLarge(
            f"{error}; mbr() and sample() give trees without listing the rules"
        ) from None


def with_listed_rules(work: Callable[[Request], list[Tensor]], request: Request) -> list[Tensor]:
    """The results of `work` on the `PCFG` scores that a low-rank request stands for."""
    return _in_listable_parts(lambda own: work(_listed(own)), request)


def max_marginals_of_factors(
    work: Callable[[Request], list[Tensor]], request: Request
) -> list[Tensor]:
    """A derivation uses an entry of a factor if that adds to the weight of one of its rules."""

    def of_factors(own: Request) -> list[Tensor]:
        terms, rules, *rest = work(_listed(own))
        heads, lefts, rights = (x.masked_fill(x > -math.inf, 0) for x in own.scores[1:4])
        results = [[], [], []]  # type: ignore[var-annotated]
        at_once = max(1, step_bytes(rules.device) // rules.nbytes)
        size = 3 * rules.nbytes * min(at_once, heads.shape[2])
        require_memory(size, rules.device, "going through the ranks of the listed rules")
        for ranks in torch.arange(heads.shape[2], device=heads.device).split(at_once):
            allowed = (
                heads[:, :, None, None, ranks]
                + lefts[:, None, :, None, ranks]
                + rights[:, None, None, :, ranks]
            )
            best = rules[..., None] + allowed
            for found, axes in zip(results, ((2, 3), (1, 3), (1, 2)), strict=True):
                found.append(best.amax(axes))
        return [terms, *(torch.cat(found, 2) for found in results), *rest]

    return _in_listable_parts(of_factors, request)


def _in_listable_parts(work: Callable[[Request], list[Tensor]], request: Request) -> list[Tensor]:
    heads, lefts, _ = factors = request.scores[1:4]
    shared = all(len(factor) == 1 for factor in factors)
    most = None if shared else max(1, _RULES_AT_ONCE // (heads.shape[1] * lefts.shape[1] ** 2))
    with naming_mbr():
        return in_parts(work, request, most)


def _listed(request: Request) -> Request:
    terms, heads, lefts, rights, *rest = request.scores
    rules, _ = listed_rules(heads, lefts, rights, checked=request.checked)
    return request._replace(scores=(terms, rules, *rest))


def in_rank_space(
    scores: list[Tensor], lengths: Int64[Tensor, " B"], *, checked: bool
) -> tuple[list[Tensor], Bool[Tensor, " B"]]:
    """The scores of the structure `rank_space`, and where the range of the type was not enough."""
    terms, heads, lefts, rights, roots, *spans = scores
    batch, words, labels = terms.shape[0], terms.shape[1], heads.shape[1]
    real = torch.arange(words, device=lengths.device) < lengths[:, None]
    terms = terms.where(real[..., None], -math.inf)
    products = []
    for side in lefts, rights:
        # Under shared factors, all the words are the rows of one matrix.
        rows = terms.flatten(0, 1)[None] if side.shape[0] == 1 else terms
        product, inexact = log_product(rows, side[:, labels:], checked=checked)
        products.append((product.view(batch, words, side.shape[2]), inexact.view(batch, words)))
    for side in lefts, rights:
        products.append(log_product(heads.mT, side[:, :labels], checked=checked))
    product, inexact = log_product(roots[:, None], heads, checked=checked)
    products.append((product[:, 0], inexact))
    flags = torch.stack([own.any(1).expand(batch) for _, own in products]).any(0)
    return [*(own for own, _ in products), *spans], flags
