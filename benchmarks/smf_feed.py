"""For `controller_scale.py`: says over PFCP, as an SMF with Open5GS's habits, what the city's feed says over REST."""

import functools
from ipaddress import ip_address

from anchor_core.pfcp import values
from anchor_core.pfcp.numbers import Ie, Msg
from anchor_lab.hosts.pfcp_peer import PfcpPeer
from anchor_lab.smf.habits import SMF_HABITS
from anchor_lab.smf.node import is_accepted, report_response
from anchor_lab.smf.requests import Requests, user_id
from anchor_lab.upf.usage import Trigger

SMF, HABITS, RETRY_SECONDS = "127.0.0.9", SMF_HABITS["open5gs"], 0.5


class Smf:
    """`failures` is a shared counter, of the requests that were refused or given up. Each is then made again."""

    def __init__(self, controller, failures):
        inventory = controller.network.inventory
        self._requests = Requests(HABITS, SMF, ip_address(inventory.n3_address).packed)
        self._urr = self._requests.urr(Trigger.VOLUME_THRESHOLD, [(Ie.VOLUME_THRESHOLD, values.volumes([10**8]))])
        self._gnbs = {gnb.name: ip_address(gnb.address).packed for gnb in inventory.gnbs}
        self._seids, self._unanswered, self._failures = {}, 0, failures
        self._peer = PfcpPeer(HABITS, (SMF, 0), ("127.0.0.1", controller.pfcp_port), self._reported, lambda: None)
        with self._peer.lock:
            self._peer.lock.wait_for(lambda: self._peer.node.associated)

    def apply(self, ues=(), delete=()):
        """Takes the body of `POST /v1/ues`, and returns when all of it is accepted."""
        with self._peer.lock:
            self._unanswered = len(ues) + len(delete)
            for ue in ues:
                self._put(**ue)
            for name in delete:
                self._ask(Msg.DELETION, self._seids.pop(_number(name)), [])
            self._peer.lock.wait_for(lambda: not self._unanswered)

    def _put(self, ue, ip, teid, gnb_teid, cell):
        own, tunnel = _number(ue), (gnb_teid, self._gnbs[cell])
        if own in self._seids:
            self._ask(Msg.MODIFICATION, self._seids[own], self._requests.switch_path(tunnel, handover=True))
        else:
            rules = self._requests.establishment(own, ip_address(ip).packed, teid, self._urr, tunnel)
            self._ask(Msg.ESTABLISHMENT, 0, [*rules, user_id(ue.removeprefix("imsi-"))], own)

    def _ask(self, kind, seid, ies, establishes=None):
        def answered(response):
            if not is_accepted(response):
                self._failures.value += 1
                self._peer.later(RETRY_SECONDS, functools.partial(self._ask, kind, seid, ies, establishes))
                return
            self._unanswered -= 1
            if establishes:
                self._seids[establishes] = values.read_f_seid(response)

        self._peer.node.request(kind, seid, ies, answered)

    def _reported(self, report):
        return report_response(report, self._seids.get(report.seid))


def supi(code):
    return f"imsi-00101{code:010}"


def _number(name):
    return int(name[-10:]) + 1
