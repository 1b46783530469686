"""What operators watch: events, metrics and timings."""
