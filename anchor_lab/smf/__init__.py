"""What the lab's SMF, the model network's and the benchmarks' share: the habits of real SMFs, and their requests."""
