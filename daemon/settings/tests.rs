use super::*;

fn parse(text: &str, variables: &[(&str, &str)]) -> Result<Settings> {
    let variables = variables.iter().map(|&(k, v)| (k.into(), v.into()));
    Settings::parse("/node/peerlot.toml".as_ref(), text, variables)
}

fn seeds(value: &str) -> String {
    let settings = parse(&format!("seeds = {value}"), &[]).unwrap();
    Vec::from_iter(settings.seeds.iter().map(Seed::to_string)).join(" ")
}

#[test]
fn variables_override_the_file_and_paths_start_at_the_file() {
    let text = "key = 'k'\nsampler.memory = 5\nmetrics.listen = '127.0.0.1:1'\nseeds = 'a'";
    let variables = [
        ("PEERLOT_SAMPLER__MEMORY", " 8 "),
        ("PEERLOT_GOSSIP__OFFLOAD", "false"),
        ("PEERLOT_GOSSIP__PROBE_TIMEOUT", "250ms"),
        ("PEERLOT_STATE_DIR", "state"),
        ("PEERLOT_METRICS__LISTEN", ""),
        ("PEERLOT_SEEDS", ""),
        ("PEERLOT_SOCKET", "for commands"),
        ("PEERLOT_CONFIG", "for commands"),
    ];
    let settings = parse(text, &variables).unwrap();
    assert_eq!(settings.sampler.memory, 8);
    assert!(!settings.gossip.offload && settings.seeds.is_empty());
    assert_eq!(settings.gossip.probe_timeout, Duration::from_millis(250));
    assert_eq!(settings.key, Path::new("/node/k"));
    assert_eq!(settings.state_dir, Path::new("/node/state"));
    assert_eq!(settings.metrics.listen, None);
}

#[test]
fn seeds_read_alike_however_they_are_listed() {
    for value in [
        "['localhost:7470', '[::1]:7470', '127.0.0.1:9']",
        "[' LocalHost ', '::1', '127.0.0.1:9', 'localhost']",
        "'localhost, [::1],127.0.0.1:9,'",
        "'localhost [::1] [::ffff:127.0.0.1]:9'",
    ] {
        assert_eq!(seeds(value), "localhost:7470 [::1]:7470 127.0.0.1:9");
    }
}

#[tokio::test]
async fn a_seeds_name_resolves_with_its_port() {
    let seed: Seed = "localhost:9".parse().unwrap();
    let addresses = seed.resolve().await.unwrap();
    assert!(addresses.contains(&"127.0.0.1:9".parse().unwrap()));
}

#[test]
fn tags_keep_their_case_and_take_whole_numbers() {
    let text = "[tags]\nZone = 'A'\ncapacity = 8\n'app.io/role' = 'db'\nrack = 'old'";
    let variables = [("PEERLOT_TAGS__RACK", "007"), ("PEERLOT_TAGS__Row", "1.10")];
    let tags = parse(text, &variables).unwrap().tags;
    let tags = Vec::from_iter(tags.iter().map(|(key, value)| format!("{key}={value}")));
    let expected = "Row=1.10 Zone=A app.io/role=db capacity=8 rack=007";
    assert_eq!(tags.join(" "), expected);
}

#[test]
fn a_wrong_value_is_refused_with_its_file_its_key_and_what_was_expected() {
    for (key, value, expected) in [
        ("sampler.memory", "2.6", "a whole number from 1 to 16384"),
        ("sampler.memory", "true", "found true"),
        ("sampler.memory", "0", "from 1 to"),
        ("sampler.memory", "-1", "from 1 to"),
        ("sampler.memory", "'8'", "without quotes"),
        ("sampler.strategy", "'best'", "\"paper\""),
        ("sampler.memroy", "8", "did you mean sampler.memory?"),
        ("sampler.seeds", "[]", "belongs above [sampler]"),
        ("sampler", "8", "sampler.memory, sampler.strategy"),
        ("samplr", "{}", "did you mean sampler?"),
        ("memory", "8", "did you mean sampler.memory?"),
        ("gossip.interval", "1", "with its unit"),
        ("gossip.interval", "'1ms'", "from 10ms to 1m"),
        ("gossip.offload", "1", "true or false"),
        ("listen", "7470", "an IP address and port"),
        ("listen", "'127.0.0.1:70000'", "up to 65535"),
        ("api.listen", "'0.0.0.0:1'", "loopback"),
        (
            "api.socket",
            &format!("'{}'", "s".repeat(102)),
            "at most 107",
        ),
        ("advertise", "'0.0.0.0'", "names no host"),
        ("advertise", "'localhost:7470'", "not a host name"),
        ("seeds", "'::1:7470'", "\"[::1]:7470\""),
        ("seeds", "'127.0.1'", "a host name or IP address"),
        ("seeds", "'udp://localhost:1'", "not a URL"),
        ("seeds", "'localhost:0'", "a port from 1"),
        ("seeds", "[1]", "texts in quotes"),
        ("key", "''", "a path"),
        ("tags", "['a=b']", "such as tags.zone"),
        ("tags.version", "1.10", "in quotes"),
        ("tags.zone", "'a '", "space"),
        ("tags.zone", "\"a\\u001b\"", "\\u{1b}"),
    ] {
        let error = parse(&format!("{key} = {value}"), &[]).unwrap_err();
        let error = format!("{error:#}");
        let named = error.starts_with(&format!("/node/peerlot.toml: {key}: "));
        assert!(named && error.contains(expected), "{error}");
    }
}

#[test]
fn a_wrong_variable_is_named() {
    for (variable, value, expected) in [
        ("PEERLOT_SAMPLER__MEMORY", "2.6", "a whole number"),
        ("PEERLOT_SAMPLER_MEMORY", "8", "PEERLOT_SAMPLER__MEMORY?"),
        ("PEERLOT_LOG", "debug", "PEERLOT_LOG__LEVEL"),
        ("PEERLOT_TAGS", "a=b", "PEERLOT_TAGS__ZONE"),
        ("PEERLOT_TAGS__", "a", "is empty"),
        ("PEERLOT_", "a", "unknown setting"),
    ] {
        let error = parse("", &[(variable, value)]).unwrap_err().to_string();
        let named = error.starts_with(&format!("variable {variable}: "));
        assert!(named && error.contains(expected), "{error}");
    }
}

#[test]
fn a_variable_can_replace_a_socket_path_that_is_too_long() {
    let text = format!("api.socket = '{}'", "s".repeat(200));
    assert!(parse(&text, &[("PEERLOT_API__SOCKET", "/s")]).is_ok());
}
