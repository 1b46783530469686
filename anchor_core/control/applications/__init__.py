"""Edge applications: their subscriptions, the moves that wait for them, and the notifications that they are owed."""
