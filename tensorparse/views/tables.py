"""The former path of `grammar_table`."""

from tensorparse.views.grammar_table import grammar_html as grammar_html
