from cluster import API, Cluster, curl, get_json, kill, wait_until


def test_curl_draws_an_endpoint_and_calls_it(cluster: Cluster) -> None:
    doomed = cluster.offer_web(cluster.b)
    cluster.offer_web(cluster.c)
    path = "/v1/peers?service=web"

    def call(*arguments: str) -> str:
        (peer,) = get_json(*arguments)
        assert curl(peer["endpoints"][0]) == (200, peer["name"])
        return str(peer["name"])

    socket = ["--unix-socket", str(cluster.a.socket), f"http://anything{path}"]
    assert {call(*socket) for _ in range(30)} == {"b", "c"}
    for version in ["--http1.0", "--http1.1", "--http2", "--http2-prior-knowledge"]:
        assert call(version, *socket) in {"b", "c"}
        assert call(version, f"{API}{path}&tag=zone=zone-b") == "b"
        assert curl(version, "--head", f"{API}/healthz")[0] == 200

    kill(doomed)
    wait_until("b is withdrawn", lambda: len(get_json(f"{API}{path}&count=2")) == 1)
    assert {call(API + path) for _ in range(10)} == {"c"}


def test_a_name_that_resolves_to_loopback_gets_nothing(cluster: Cluster) -> None:
    rebound = ["--resolve", "page.example:7471:127.0.0.1"]
    status, body = curl(*rebound, "http://page.example:7471/v1/status")
    assert status == 403
    assert cluster.a.host not in body
    assert get_json("http://localhost:7471/v1/status")["name"] == "a"
