"""Controllers that stand in for each other: their shared state, their election, and the N4 address that moves."""
