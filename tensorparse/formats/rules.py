"""The former path of `grammar_file`."""

from tensorparse.formats.grammar_file import GrammarFile as GrammarFile
from tensorparse.formats.grammar_file import GrammarOptions as GrammarOptions
