import socket
from pathlib import Path

from cluster import API, EXAMPLES, Cluster, curl, kill, wait_until


def answers(count: int) -> set[tuple[int, str]]:
    return {curl("127.0.0.1:8000") for _ in range(count)}


def ask(admin: Path, command: str) -> list[str]:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(admin))
        connection.sendall(f"{command}\n".encode())
        with connection.makefile() as reply:
            return reply.read().strip().splitlines()


def back_ends(admin: Path) -> set[str]:
    """The addresses that HAProxy has from DNS, whatever its own checks make of them."""
    _, heading, *rows = ask(admin, "show servers state web")
    column = heading.split()[1:].index("srv_addr")
    return {row.split()[column] for row in rows} - {"-"}


def failures(admin: Path) -> int:
    """How many DNS replies had an error that HAProxy has no name for, such as SERVFAIL."""
    counters = ask(admin, "show resolvers peerlot")
    (line,) = (line for line in counters if "other:" in line)
    return int(line.split()[-1])


def test_haproxy_balances_over_srv_records_through_failures(cluster: Cluster) -> None:
    doomed = cluster.offer_web(cluster.b)
    cluster.offer_web(cluster.c)
    admin, extra = cluster.folder / "haproxy.sock", cluster.folder / "admin.cfg"
    extra.write_text(f"global\n    stats socket {admin}\n")
    example = EXAMPLES / "haproxy.cfg"
    cluster.spawn("haproxy", "haproxy", "-db", "-f", extra, "-f", example)
    both = {(200, "b"), (200, "c")}
    wait_until("both back ends are used", lambda: answers(4) == both)

    def serves_until_b_is_dropped() -> bool:
        assert answers(4) == {(200, "c")}
        return back_ends(admin) == {cluster.c.host}

    kill(doomed)
    wait_until("HAProxy drops b", serves_until_b_is_dropped)

    cluster.offer_web(cluster.b)
    wait_until("b is used again", lambda: answers(4) == both)

    # Cut off from its peers, the node gives SERVFAIL. The services still run.
    kill(cluster.b.daemon)
    kill(cluster.c.daemon)
    wait_until("the node is failing", lambda: curl(f"{API}/healthz")[0] == 503)
    before = failures(admin)
    wait_until("HAProxy has asked again", lambda: failures(admin) >= before + 3)
    assert answers(4) <= both
