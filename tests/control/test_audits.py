"""An audit takes a checksum of a switch's rules, and looks at each only if that is wrong."""

from hypothesis import given
from hypothesis import strategies as st

from anchor_core.network.flow_table import FlowTable

MATCHES = st.tuples(st.just(4), st.sampled_from([bytes([n]) for n in range(6)]))
ACTIONS = st.tuples(st.sampled_from([b"a", b"b", b"c"]))
CHANGES = st.lists(st.tuples(MATCHES, st.none() | ACTIONS), max_size=6)


def apply(flows, changes):
    for match, action in changes:
        flows.pop(match, None)
        flows.update({match: action} if action else {})


def settle(table, flows, meanwhile=()):
    """Returns how often the switch was read, and how many rules were found wrong."""
    reads = wrong = 0
    while True:
        if table.start_read():
            rules, reads = [*flows.items()], reads + 1
            wrong += table.read(rules[:2], last=False)
            for change in meanwhile if reads == 1 else ():
                table.put(*change)
            wrong += table.read(rules[2:])
        elif (changes := table.next_batch()) is not None:
            apply(flows, changes)
            table.confirm([])
        else:
            return reads, wrong


@given(CHANGES, CHANGES, CHANGES, CHANGES)
def test_it_finds_exactly_what_someone_else_changed_whatever_we_change_meanwhile(first, unsent, meanwhile, meddling):
    table, flows = FlowTable(), {}
    table.connect()
    for change in first:
        table.put(*change)
    settle(table, flows)
    before = dict(flows)
    apply(flows, meddling)
    differing = sum(before.get(match) != flows.get(match) for match in {*before, *flows})
    for change in unsent:
        table.put(*change)
    table.audit()
    assert settle(table, flows, meanwhile) == (2 if differing else 1, differing)
    assert flows == table.wanted


def test_two_rules_that_have_swapped_their_actions_are_found():
    """Many pairs, because hashes differ from run to run."""
    for number in range(200):
        table, flows = FlowTable(), {}
        table.connect()
        table.put((4, b"1-%d" % number), (b"a",))
        table.put((4, b"2-%d" % number), (b"b%d" % number,))
        settle(table, flows)
        table.audit()
        assert settle(table, dict(zip(flows, reversed(flows.values())))) == (2, 2)


def test_a_switch_may_hold_any_rule_until_its_first_listing_has_ended():
    table, kept, absent = FlowTable(), (4, b"kept"), (4, b"absent")
    table.connect()
    assert table.start_read()
    table.read([], last=False)
    assert table.may_hold(kept)
    assert table.may_hold(absent)
    table.read([(kept, (b"a",))])
    assert table.may_hold(kept)
    assert not table.may_hold(absent)


def test_a_rule_that_is_put_back_while_its_removal_is_on_its_way_is_not_yet_held():
    table, rule = FlowTable(), ((4, b"link"), (b"a",))
    table.connect()
    table.put(*rule)
    settle(table, {})
    assert table.holds(*rule)
    table.put(rule[0], None)
    assert table.next_batch() == [(rule[0], None)]
    table.put(*rule)
    assert not table.holds(*rule)
    table.confirm([])
    assert table.next_batch() == [rule]
    table.confirm([])
    assert table.holds(*rule)
