import json

from cluster import EXAMPLES, Cluster, curl, get_json, kill, wait_until

PROMETHEUS = "127.0.0.1:9090"


def scraped() -> set[tuple[str, ...]]:
    status, body = curl(f"{PROMETHEUS}/api/v1/query?query=web_info")
    series = json.loads(body)["data"]["result"] if status == 200 else []
    names = ["says", "node", "zone", "instance"]
    return {tuple(it["metric"][name] for name in names) for it in series}


def targets() -> set[str]:
    active = get_json(f"{PROMETHEUS}/api/v1/targets")["data"]["activeTargets"]
    return {target["labels"]["node"] for target in active}


def has_failed_to_refresh() -> bool:
    lines = curl(f"{PROMETHEUS}/metrics")[1].splitlines()
    counter = "prometheus_sd_http_failures_total "
    (line,) = (line for line in lines if line.startswith(counter))
    return float(line.removeprefix(counter)) > 0


def test_prometheus_finds_scrapes_and_follows_the_services(cluster: Cluster) -> None:
    nodes = [cluster.a, cluster.b, cluster.c]
    services = [cluster.offer_web(node) for node in nodes]
    cluster.spawn(
        "prometheus",
        "prometheus",
        f"--config.file={EXAMPLES / 'prometheus.yml'}",
        f"--storage.tsdb.path={cluster.folder / 'data'}",
        f"--web.listen-address={PROMETHEUS}",
    )
    expected = {(it.name, it.name, f"zone-{it.name}", it.endpoint) for it in nodes}
    wait_until("all three are scraped", lambda: scraped() == expected)

    kill(services[1])
    wait_until("b is no target", lambda: targets() == {"a", "c"})

    assert not has_failed_to_refresh()
    kill(cluster.b.daemon)
    kill(cluster.c.daemon)
    wait_until("the node says that it is failing", has_failed_to_refresh)
    assert "a" in targets()
