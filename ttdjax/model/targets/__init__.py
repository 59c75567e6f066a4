"""What a beam aims at: directions, points and sub-bands, and their wavefronts."""
