"""Where anchors run, and which UE uses which."""
