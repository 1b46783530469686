"""Each session's usage, summed over its copies, and our reports to the SMF."""
