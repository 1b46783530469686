"""What is stored, and how each released version of it is read. A record has a kind and a key:

meta          counters, stamps and the operator's choices, each written by the owner that it belongs to
anchor        by site: its state, both recovery stamps, and its profile
smf           by name: its Node ID, address and recovery stamp
answer        our recent responses, by request
cut_off       by SEID: sessions that are named as cut off
session       by SEID: see `format.py`
subscription  by id: an edge application's, as `influence.py` has it
notification  by number: one that is still owed
question      by move: the move, and the subscriptions whose answer it waits for
refusal       by UE: the anchors that an application has refused since the last plan
"""
