"""Services pass through nodes of a release that does not know them."""

import signal

from cluster import Cluster, Node, Release, wait_until, wait_until_converged
from test_gossip import assert_all_understood, has_new_tag


def endpoints(node: Node, service: str) -> list[str]:
    peers = node.json("members", "--service", service, cli=Release.NEW)
    return [endpoint for peer in peers for endpoint in peer["endpoints"]]


def test_an_old_node_relays_services_unharmed(cluster: Cluster) -> None:
    # A long timeout keeps the paused node served.
    cluster.variables["PEERLOT_GOSSIP__PROBE_TIMEOUT"] = "60s"
    relay = cluster.start(Release.OLD)
    provider = cluster.start(Release.NEW, relay)
    provider.register("web", 8080)
    wait_until(
        "it is offered", lambda: provider.json("status", cli=Release.NEW)["services"]
    )
    # The old node shows no services, but it does show a tag of the same record.
    provider.run("tags", "set", "changed=yes")
    wait_until("the old node has the record", lambda: has_new_tag(relay, provider))

    # With the provider paused, a newcomer can have its record only from the old node.
    provider.daemon.send_signal(signal.SIGSTOP)
    consumer = cluster.start(Release.NEW, relay)
    expected = [provider.address.rsplit(":", 1)[0] + ":8080"]
    wait_until("the service is known", lambda: endpoints(consumer, "web") == expected)

    provider.daemon.send_signal(signal.SIGCONT)
    wait_until_converged([relay, provider, consumer])
    assert_all_understood([relay, provider, consumer])
