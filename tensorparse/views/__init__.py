"""Pictures of multitrees, posteriors and grammars, and trees for the terminal and for NLTK."""

from tensorparse.views.heatmaps import draw_links, draw_spans
from tensorparse.views.nltk_trees import from_nltk, to_nltk
from tensorparse.views.svg import Picture
from tensorparse.views.terminal import pretty
from tensorparse.views.three_views import draw

__all__ = ["Picture", "draw", "draw_links", "draw_spans", "from_nltk", "pretty", "to_nltk"]
