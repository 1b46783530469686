"""What mends the sessions after an outage, a restore, a lost report or a bug."""
