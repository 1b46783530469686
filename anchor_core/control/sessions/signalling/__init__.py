"""What SMFs, REST clients and UPFs send, and the procedures that carry their requests out."""
