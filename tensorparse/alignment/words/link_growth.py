"""From the posteriors of one-to-one links and of the two directions to the links of a pair."""

from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from tensorparse.alignment.words.directional import Directions, diagonal_prior

#: A word may gain this many further links on each side of its first.
_GROWTH = 3
#: The least probability of a doubtful link, by one direction or by a link network.
DOUBTFUL = 0.2


def grow_links(links: Bool[Tensor, "B N M"], directions: Directions) -> Bool[Tensor, "B N M"]:
    """One-to-one links, grown into one-to-many ones.

    An unlinked word joins a neighbour's link if, in its own direction, it likely picks that word.
    """
    forward, backward = (choices.links > 0.5 for choices in directions)
    for _ in range(_GROWTH):
        links = links | _joiners(links, forward) | _joiners(links.mT, backward).mT
    return links


def mutual_choices(directions: Directions, lengths: Int[Tensor, "B 2"]) -> Bool[Tensor, "B N M"]:
    """Words that likely have links and are each other's best partners, going by the diagonal too.

    In a long pair that repeats itself, the posteriors are spread too thin to pass a threshold.
    """
    forward, backward = (choices.nulls < 0.5 for choices in directions)
    merits = directions.agreed
    merits *= diagonal_prior(lengths, *merits.shape[1:])
    best = (merits == merits.amax(1, keepdim=True)) & (merits == merits.amax(2, keepdim=True))
    return best & (merits > 0) & forward[:, None, :] & backward[:, :, None]


def add_doubtful_links(
    links: Bool[Tensor, "B N M"], directions: Directions
) -> Bool[Tensor, "B N M"]:
    """More recall at less precision, in the manner of grow-diag-final-and.

    An unlinked word takes its likeliest partner, unless having none is far likelier, if that link
    touches another or the partner is unlinked too.
    """
    forward, backward = (_likeliest_picks(choices.links) for choices in directions)
    for _ in range(_GROWTH):
        touching = max_pool2d(links.float(), 3, stride=1, padding=1) > 0
        lone_sources, lone_targets = ~links.any(2, keepdim=True), ~links.any(1, keepdim=True)
        picked = (forward & lone_targets) | (backward.mT & lone_sources)
        links = links | (picked & (touching | (lone_sources & lone_targets)))
    return links


def at_least_one(
    links: Bool[Tensor, "B N M"], likelihoods: Float[Tensor, "B N M"]
) -> Bool[Tensor, "B N M"]:
    """A pair that has no link gets its likeliest, since its two sides are said to correspond."""
    flat = links.flatten(1)
    likeliest = likelihoods.flatten(1).argmax(1, keepdim=True)
    kept = flat.gather(1, likeliest) | ~flat.any(1, keepdim=True)
    return flat.scatter(1, likeliest, kept).view(links.shape)


def _likeliest_picks(posteriors: Float[Tensor, "B N M"]) -> Bool[Tensor, "B N M"]:
    return (posteriors == posteriors.amax(1, keepdim=True)) & (posteriors > DOUBTFUL)


def _joiners(links: Bool[Tensor, "B N M"], picked: Bool[Tensor, "B N M"]) -> Bool[Tensor, "B N M"]:
    """The picks of unlinked target words whose neighbour is linked to the same source word."""
    padded = pad(links, (1, 1))
    return picked & ~links.any(1, keepdim=True) & (padded[:, :, 2:] | padded[:, :, :-2])
