"""The search behind `Refine` finds starts, races climbs from them, and fits the hardware's grid."""
