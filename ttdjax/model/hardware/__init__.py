"""Wirings, losses, measured devices and random errors of the TTDs and phase shifters."""
