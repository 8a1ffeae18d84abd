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

#[test]
fn an_srv_name_has_no_port_of_its_own() {
    let written = "'_Peerlot._udp.example.org, _a.example.org, _a._b.example.org:9'";
    assert_eq!(
        seeds(written),
        "_peerlot._udp.example.org _a.example.org:7470 _a._b.example.org:9"
    );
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
        ("listen", "true", "an IP address and port"),
        ("listen", "70000", "up to 65535"),
        ("metrics.listen", "0", "an IP address and port"),
        ("api.listen", "'*:1'", "loopback"),
        ("log.tags", "{}", "belongs above [log]"),
        ("listen", "'127.0.0.1:70000'", "up to 65535"),
        ("api.listen", "'0.0.0.0:1'", "loopback"),
        (
            "api.socket",
            &format!("'{}'", "s".repeat(102)),
            "at most 107",
        ),
        ("advertise", "'0.0.0.0'", "names no host"),
        ("advertise", "'udp://localhost'", "or host name"),
        ("issuer.certificate_life", "'1s'", "from 2s to 100years"),
        ("seeds", "'::1:7470'", "\"[::1]:7470\""),
        ("seeds", "'127.0.1'", "a host name or IP address"),
        ("seeds", "'udp://localhost:1'", "not a URL"),
        ("seeds", "'localhost:0'", "a port from 1"),
        ("seeds", "[1]", "texts in quotes"),
        ("key", "''", "a path"),
        ("tags", "['a=b']", "such as tags.zone"),
        ("tags.roles", "['a']", "one text"),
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
        ("PEERLOT_SEED", "a", "PEERLOT_SEEDS?"),
        ("PEERLOT_LISTEN_ADDR", "a", "PEERLOT_LISTEN?"),
        ("PEERLOT_METRICS_LISTEN", ":1", "PEERLOT_METRICS__LISTEN?"),
        ("PEERLOT_METRICS__PORT", "1", "PEERLOT_METRICS__LISTEN"),
        ("PEERLOT_LOG_LEVEL", "info", "PEERLOT_LOG__LEVEL?"),
        ("PEERLOT_LOGLEVEL", "info", "PEERLOT_LOG__LEVEL?"),
        ("PEERLOT_STATEDIR", "a", "PEERLOT_STATE_DIR?"),
        ("PEERLOT_MEMORY", "8", "PEERLOT_SAMPLER__MEMORY?"),
        ("PEERLOT_CERT", "a", "PEERLOT_CERTIFICATE?"),
        ("PEERLOT_TAGS_ZONE", "a", "PEERLOT_TAGS__KEY?"),
        ("PEERLOT_TAGS_VERSION", "1", "PEERLOT_TAGS__KEY?"),
        ("PEERLOT_TAG__VERSION", "1", "unknown setting"),
        ("PEERLOT_TAG", "zone=a", "PEERLOT_TAGS__KEY?"),
        ("PEERLOT_TOKN", "a", "PEERLOT_TOKEN?"),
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

#[test]
fn what_platforms_and_images_set_is_passed_over_in_silence() {
    let links = [
        ("SERVICE_HOST", "192.0.2.1"),
        ("SERVICE_PORT", "7470"),
        ("SERVICE_PORT_GOSSIP", "7470"),
        ("PORT", "udp://192.0.2.1:7470"),
        ("PORT_7470_UDP", "udp://192.0.2.1:7470"),
        ("PORT_7472_TCP_ADDR", "192.0.2.1"),
        ("NAME", "/web/peerlot"),
        ("ENV_PEERLOT_SAMPLER__MEMORY", "8"),
    ];
    let services = [
        "", "METRICS_", "SEEDS_", "SEED_", "API_", "TAGS_", "KEY_", "A__B_",
    ];
    let links = services.map(|service| links.map(|(end, it)| (format!("{service}{end}"), it)));
    let images = [
        "VERSION",
        "API_VERSION",
        "HOME",
        "SHA256",
        "TAG",
        "IMAGE_TAG",
    ];
    let images = images.map(|name| (name.to_owned(), "1"));
    for (name, value) in links.into_iter().flatten().chain(images) {
        let settings = parse("", &[(&format!("PEERLOT_{name}"), value)]);
        assert_eq!(settings.unwrap(), parse("", &[]).unwrap(), "{name}");
    }
    let tags = parse("", &[("PEERLOT_TAGS__VERSION", "2")]).unwrap().tags;
    assert_eq!(tags["version"], "2");
}

#[test]
fn a_variable_that_sets_nothing_gets_a_warning() {
    for (variable, value) in [
        ("PEERLOT_PORT", "9"),
        ("PEERLOT_COLOUR", "a"),
        ("PEERLOT_LOG__LEVEL", ""),
    ] {
        let settings = parse("log.level = 'warning'", &[(variable, value)]).unwrap();
        assert_eq!(settings.log.level, LevelFilter::WARN);
        let [warning] = &settings.warnings[..] else {
            panic!("{settings:?}");
        };
        assert!(warning.contains(variable) && warning.contains("ignored"));
    }
}

#[test]
fn a_variable_may_be_written_as_in_the_file_or_keep_an_env_files_quotes() {
    let expected = parse("seeds = ['a', '::1']\ngossip.offload = false", &[]).unwrap();
    for (seeds, offload) in [
        (r#"["a", "[::1]"]"#, "0"),
        (r#""a,[::1]""#, "'no'"),
        ("a;::1", "OFF"),
    ] {
        let variables = [
            ("PEERLOT_SEEDS", seeds),
            ("PEERLOT_GOSSIP__OFFLOAD", offload),
        ];
        assert_eq!(parse("", &variables).unwrap(), expected);
    }
    assert_eq!(parse("", &[("PEERLOT_SEEDS", "[]")]).unwrap().seeds, []);
}

#[test]
fn a_doubtful_tag_keeps_its_meaning_and_gets_a_warning() {
    for (text, tag, value, warning) in [
        ("[tags]\nseeds = 'a'", "seeds", "a", "belongs above [tags]"),
        (
            "[ tags ] # x\n  advertise='a'",
            "advertise",
            "a",
            "belongs above [tags]",
        ),
        (
            "[tags]\nstate_dir = '/a'",
            "state_dir",
            "/a",
            "belongs above [tags]",
        ),
        ("tags.build = 0x10", "build", "16", "0x10 is read as \"16\""),
        ("tags = { mode = 0o17 }", "mode", "15", "0o17 is read as"),
        (
            "[tags]\nsize = 1_000 # x",
            "size",
            "1000",
            "1_000 is read as",
        ),
        ("tags.phone = +44", "phone", "44", "+44 is read as"),
        (
            "tags.at = 2024-01-02 10:00:00",
            "at",
            "2024-01-02T10:00:00",
            "is read as",
        ),
        ("tags.zone = '${ZONE}'", "zone", "${ZONE}", "not expanded"),
    ] {
        let settings = parse(text, &[]).unwrap();
        assert_eq!(settings.tags[tag], value);
        let warnings = settings.warnings.join("\n");
        assert!(warnings.contains(warning), "{text}: {warnings}");
    }
}

#[test]
fn a_plain_tag_is_kept_as_written_with_no_warning() {
    let text = "[tags]\na = 0.5\nb = 1.10\nc = 1e3\nd = 8\ne = true\nf = 2024-01-02\n\"key\" = 'k'";
    let settings = parse(text, &[]).unwrap();
    let values = Vec::from_iter(settings.tags.into_values()).join(" ");
    assert_eq!(values, "0.5 1.10 1e3 8 true 2024-01-02 k");
    assert_eq!(settings.warnings, [""; 0]);
    assert_eq!(parse("tags.seeds = 'a'", &[]).unwrap().warnings, [""; 0]);
}

#[test]
fn a_setting_below_the_tags_header_that_is_no_tag_is_told_where_it_belongs() {
    for line in ["seeds = ['a']", "metrics.listen = ':1'", "tags.zone = 'a'"] {
        let error = parse(&format!("[tags]\n{line}"), &[]).unwrap_err();
        assert!(
            error.to_string().contains("belongs above [tags]"),
            "{error}"
        );
    }
}

#[test]
fn a_doubtful_path_gets_a_warning() {
    for (variable, value, warning) in [
        ("PEERLOT_STATE_DIR", "$HOME/state", "not expanded"),
        ("PEERLOT_API__SOCKET", "unix:///a.sock", "not a URL"),
        ("PEERLOT_KEY", "\"a.key\"", "part of the value"),
    ] {
        let warnings = parse("", &[(variable, value)]).unwrap().warnings;
        assert!(warnings.concat().contains(warning), "{warnings:?}");
    }
}

#[test]
fn a_port_needs_no_host() {
    let local = Some("127.0.0.1:7472".parse().unwrap());
    let every = Some(every_address(7472));
    for (value, metrics, api) in [
        ("':7472'", every, local),
        ("7472", every, local),
        ("'7472'", every, local),
        ("'localhost:7472'", local, local),
        ("false", None, None),
    ] {
        let text = format!("metrics.listen = {value}\napi.listen = {value}");
        let settings = parse(&text, &[]).unwrap();
        assert_eq!(
            (settings.metrics.listen, settings.api.listen),
            (metrics, api)
        );
    }
    assert_eq!(Some(parse("listen = '*:7472'", &[]).unwrap().listen), every);
}

#[test]
fn another_syntax_gets_a_hint() {
    for (text, hint) in [
        ("seeds: [a]", "key = value"),
        ("; a comment", "starts with #"),
        ("tags.rack = 007", "in quotes"),
        ("tags.commit = 123e4567", "in quotes"),
        ("tags.serial = 99999999999999999999", "in quotes"),
        ("advertise = 192.0.2.1", "quote"),
        ("gossip.interval = 1s", "quote"),
    ] {
        let error = parse(text, &[]).unwrap_err().to_string();
        assert!(error.contains(hint), "{error}");
    }
}
