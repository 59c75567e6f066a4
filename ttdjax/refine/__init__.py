"""The search behind `Refine`: starts, a race of climbs, and the hardware's grid."""
