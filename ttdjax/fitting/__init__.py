"""The function `fit`, which learns parameters that all targets share."""
