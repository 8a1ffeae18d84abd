import re

from cluster import DNS_PORT, PATIENCE, Cluster, run


def dig(*arguments: str) -> str:
    server = ["@127.0.0.1", "-p", str(DNS_PORT)]
    printed = run("dig", "-r", *server, f"+timeout={PATIENCE}", *arguments)
    assert "malformed" not in printed and "mismatch" not in printed, printed
    return printed


def records(*arguments: str) -> list[list[str]]:
    return [line.split() for line in dig("+noall", *arguments).splitlines()]


def outcome(*arguments: str) -> str:
    """The status, the flags and the number of answers."""
    printed = dig(*arguments)
    found = re.search(r"status: (\w+).*\n;; flags: (.*);.*ANSWER: (\d+)", printed)
    assert found, printed
    return " ".join(found.groups())


def test_dig_gets_a_fresh_draw_and_targets_that_resolve(cluster: Cluster) -> None:
    nodes = [cluster.b, cluster.c]
    for node in nodes:
        cluster.offer_web(node)
    name = "Web.Service.PEERLOT."
    for transport in ["+notcp", "+tcp", "+noedns"]:
        drawn = records("+answer", transport, *[name] * 30)
        assert len(drawn) == 30
        assert {tuple(it) for it in drawn} == {
            (name, "0", "IN", "A", node.host) for node in nodes
        }

    for name in ["web.service.peerlot", "_web._tcp.service.peerlot"]:
        given = {it[0]: it[4] for it in records("+additional", name, "SRV")}
        endpoints = set()
        for *_, port, target in records("+answer", name, "SRV"):
            assert dig("+short", target).strip() == given[target]
            endpoints.add(f"{given[target]}:{port}")
        assert endpoints == {node.endpoint for node in nodes}
    assert dig("+short", "c.node.peerlot").strip() == cluster.c.host


def test_dig_reads_each_kind_of_reply(cluster: Cluster) -> None:
    own = f"{cluster.a.name}.node.peerlot"
    assert outcome(own) == "NOERROR qr aa rd 1"
    assert outcome(own, "+norecurse", "+dnssec", "+zflag") == "NOERROR qr aa 1"
    assert outcome(own, "ANY") == "NOERROR qr aa rd 1"
    assert outcome(own, "TLSA") == "NOERROR qr aa rd 0"
    assert outcome("mail.service.peerlot") == "NOERROR qr aa rd 0"
    assert outcome("nobody.node.peerlot") == "NXDOMAIN qr aa rd 0"
    assert outcome("page.example") == "REFUSED qr rd 0"
    assert outcome(own, "CH", "TXT") == "REFUSED qr rd 0"
    assert outcome(own, "+opcode=status") == "NOTIMP qr rd 0"
    assert outcome(own, "+header-only") == "FORMERR qr rd 0"
    assert outcome(own, "+edns=1", "+noednsnegotiation") == "BADVERS qr rd 0"
    (soa,) = records("+authority", "nobody.node.peerlot")
    assert (soa[0], soa[1], soa[3], soa[-1]) == ("peerlot.", "0", "SOA", "0")
