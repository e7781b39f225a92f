"""A process and a payoff of `nestqmc.paths`, as the inner model of a time-stepped problem."""
