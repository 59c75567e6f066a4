"""The main programs on a GPU: compiled for an H100 without a card, or checked and timed on one."""
