"""Where each session should be, and the steps that take it there."""
