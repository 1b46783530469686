"""Our HTTP calls to edge applications."""
