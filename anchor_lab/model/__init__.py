"""The whole network in one process and in simulated time, for testing the state machine under faults."""
