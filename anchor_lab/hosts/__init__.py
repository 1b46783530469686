"""The lab's hosts, but for the UPF: gNBs with their UEs, edge servers, an SMF and a delay line."""
