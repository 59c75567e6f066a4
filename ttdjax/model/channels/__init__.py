"""Multipath channels, their users and their receivers."""
