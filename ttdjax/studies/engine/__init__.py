"""The study engine, which checks the settings, runs programs on the devices and keeps totals."""
