"""This package holds all that steps outside plain JAX: traces, blocks, memory and XLA's options."""
