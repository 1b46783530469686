"""The user's own Open5GS and UERANSIM, on an inventory's network."""
