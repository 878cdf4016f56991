"""Running a plan: in simulation, step by step, and with replanning."""
