"""The engine checks a study's settings, runs its programs on the devices, and keeps the totals."""
