"""Everything that goes beyond plain JAX: traces, blocks, memory limits and XLA's options."""
