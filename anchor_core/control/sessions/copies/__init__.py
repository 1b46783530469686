"""Each session's copies on the UPFs, and the readings of what they have counted."""
