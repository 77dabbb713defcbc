"""The chart over item tables: join, packed forest and evaluation."""
