"""These numbers shape the search alike for every objective. Each was set by measurement."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The comment above each field gives its reason."""

    # This many nodes for each 1 / B of delay across the aperture resolve the gain's ripple.
    nodes_per_lobe: float = 1.5

    # A symmetric design is a stationary point. Phases this many turns off it cost 1e-7 of the gain.
    nudge: float = 1e-4
    # A fit to the digital precoder costs as much as a climb, so only so many starts are such fits.
    most_fitted_starts: int = 3
    # The two ends of a link are refined in turn. Further rounds add under 0.1% to a rate.
    rounds_of_both_ends: int = 2

    # The lag search races this many designs at once, which fills the SIMD lanes.
    race_width: int = 8
    # New designs enter in the heats, and the leaders then settle in the finals.
    heats: int = 7
    finals: int = 3
    # The leaders of one race are much alike. Beyond this many, each gets a race of its own,
    most_per_race: int = 3
    # and that takes this many rounds in each leg, since it starts from fewer kinds.
    long_rounds: int = 9
    # Designs whose gains differ by less than this share are one design, found twice.
    twins: float = 1e-3
    # In the search for even designs, a frequency of average gain has a quarter of a null's say.
    evenness: float = 3.0
    # The work grows with the square of the nodes, and more than these find no better lags.
    ample_nodes: int = 256

    # With a steering that is not factored, a few rounds tell which of several starts will lead,
    starts_per_design: int = 4
    screening_rounds: int = 3
    # and these many more settle it. The grid of delays is fine enough to hit each lobe's top.
    final_rounds: int = 8
    points_per_lobe: int = 4
    # Users on sub-bands add this many frequencies each, so that a small one has a few.
    nodes_per_user: int = 6

    # A step stalls if it beats no earlier one by this share of the steepest slope,
    worthwhile: float = 1e-4
    # and its own slope is below this share, which at a kink it is not.
    gentle: float = 0.3
    # Each stall brings the end of the climb nearer by this share, so that its steps still decay.
    progress_of_a_stall: float = 0.03
    # Steps of up to this many radians keep a start in the optimum that it lies near.
    fine_step: float = 0.1
    # With so many of them, a start that the lag search found for the objective has settled.
    polishing_steps: int = 14
    # A penalty may act only on good designs or only on bad ones, so slopes are compared at both.
    probing_turns: tuple[float, ...] = (0.03, 0.3)
    # They are taken for parallel if they differ by less than this share, as rounding errors do.
    parallel: float = 0.002
    # The leader starts over with long steps, from this many times the screening's share.
    screening_credit: float = 1.6
    # Large steps are this many times the usual, up to a limit in radians, with this momentum.
    large_step_factor: float = 3.0
    largest_step: float = 0.6
    large_step_momentum: float = 0.8
    # They can lose the optimum that a start was in, so half of the climbs begin this far on.
    held_back: float = 0.5
    # A climb has converged if it moved by less than this share of the objective's range.
    settled: float = 1e-3

    # An optimum was reached if the design lies within so many radians of it (RMS).
    reached: float = 0.05
    # This penalty holds a constraint to about 0.3%, and Newton's method can still follow its curve.
    rigid_penalty: float = 100.0
    # A linear solve that leaves more than this share has met a flat direction.
    residual: float = 0.01
    # A common phase or delay changes nothing if it curves by less than this share of the usual.
    flat: float = 1e-3
    # Near an optimum a gradient is small, and rounding errors can be this share of it.
    same_slope: float = 0.1

    # The sine that keeps a line search in range is flat at the ends, so starts keep this inside.
    inside: float = 0.995
    # The steps of devices that share a subarray add up, so they are taken this much smaller.
    chained: float = 2.0
    # An objective may rise past the designs that set its scale, and a Polyak step must still go on.
    least_loss: float = 0.1

    # Violations weigh little at first, so that a climb can cross them, and much at the end.
    soft_penalty: float = 0.05
    stiff_penalty: float = 3.0
    # Multipliers move this share of the way at each step, slowly enough not to oscillate.
    multiplier_rate: float = 0.1
    # A climb aims this far inside the constraints, so that it ends within them.
    slack: float = 1e-3
    # A design that misses climbs again from this progress, further inside by this times its miss.
    repair_attempts: int = 6
    repair_from: float = 0.6
    repair_overshoot: float = 1.5

    # Over codes, a lag search ends in many optima. So many starts take a few rounds,
    code_starts: int = 64
    code_heats: int = 4
    # and then a few leaders settle.
    code_leaders: int = 8
    code_finals: int = 12
    # A device then tries so many codes beside its own; a continuous phase, steps of these bits.
    neighbours: int = 4
    continuous_bits: int = 6

    # Above this many bits, moving one phase shifter gains less than it costs.
    coarse_bits: int = 3
    # Common offsets of these shares of a step try the different ways that rounding can fall.
    rounding_offsets: tuple[float, ...] = (0.0, 0.2, -0.2, 0.4, -0.4)


TUNING = Tuning()
