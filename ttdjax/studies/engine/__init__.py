"""What runs a study: its settings, the programs on the devices, and the running totals."""
