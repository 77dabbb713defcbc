"""The former names of `input_lines`."""

from tensorparse.cli.input_lines import InputLine, read_input_lines
from tensorparse.cli.input_lines import LineComponent as LineComponent
from tensorparse.cli.input_lines import input_is_waiting as input_is_waiting

Source = InputLine
read_sources = read_input_lines
