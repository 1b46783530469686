"""Many simulations at once: the sweep, its workers, and the paper's figures and claims."""
