"""From posteriors to links."""

from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.translation.alignment.model import Directions

#: A word may gain this many further links on each side of its first.
_GROWTH = 3


def choose_links(
    posteriors: Float[Tensor, "B N M"], directions: Directions
) -> Bool[Tensor, "B N M"]:
    """The one-to-one links that are likelier than not, grown into one-to-many ones.

    An unlinked word joins a neighbour's link if, in its own direction, it likely picks that word.
    """
    links = posteriors > 0.5
    forward, backward = (choices.links > 0.5 for choices in directions)
    for _ in range(_GROWTH):
        links = links | _joiners(links, forward) | _joiners(links.mT, backward).mT
    return links


def at_least_one(
    links: Bool[Tensor, "B N M"], likelihoods: Float[Tensor, "B N M"]
) -> Bool[Tensor, "B N M"]:
    """A pair that has no link gets its likeliest, since its two sides are said to correspond."""
    flat = links.flatten(1)
    likeliest = likelihoods.flatten(1).argmax(1, keepdim=True)
    kept = flat.gather(1, likeliest) | ~flat.any(1, keepdim=True)
    return flat.scatter(1, likeliest, kept).view(links.shape)


def _joiners(links: Bool[Tensor, "B N M"], picked: Bool[Tensor, "B N M"]) -> Tensor:
    padded = pad(links, (1, 1))
    return picked & ~links.any(1, keepdim=True) & (padded[:, :, 2:] | padded[:, :, :-2])
