"""All that is known about clocks: ticks, wrap-around, wild stamps, merging and pacing."""
