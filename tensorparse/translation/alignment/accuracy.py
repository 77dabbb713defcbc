"""A released import path of `tensorparse.alignment.accuracy`."""

from tensorparse.alignment.accuracy import Accuracy, accuracy

__all__ = ["Accuracy", "accuracy"]
