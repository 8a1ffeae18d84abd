//! Settings, keys and certificates as people really save them.

use crate::common::{assert_mentions, peerlot, run};
use crate::enrolment::Desk;

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn every_common_encoding_reads_like_the_clean_file() {
    let desk = Desk::new();
    desk.run("init --dir a --ca ca --tag city=Zürich").success();
    let encodings: [fn(&str) -> Vec<u8>; 7] = [
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| text.replace('\n', "\r").into(),
        |text| text.replace('\n', "  \n\t").into(),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        |text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        |text| utf16(text, u16::to_le_bytes),
    ];
    let files = ["peerlot.toml", "node.key", "node.cert", "authority.cert"];
    let files = files.map(|name| format!("a/{name}"));
    let clean = files.clone().map(|name| desk.read(&name));
    for encode in encodings {
        for (name, text) in files.iter().zip(&clean) {
            desk.write(name, encode(text));
        }
        assert_mentions(&desk.check("a").success(), &["city=Zürich", "a/api.sock"]);
    }
}

#[test]
fn a_file_that_cannot_be_read_gets_a_message_that_names_the_cause() {
    let desk = Desk::with_node();
    for (contents, cause) in [
        (&b"# ok\ntags.city = 'Z\xfcrich'"[..], "line 2 is not UTF-8"),
        ("seeds = [\u{201c}a\u{201d}]".as_bytes(), "curly quotes"),
        ("seeds\u{a0}= []".as_bytes(), "non-breaking"),
        (b"seeds = []\nseeds = []", "line 2"),
        (b"\xff\xfea\0b", "UTF-16"),
        (&[b'#'; 300_000], "256 KiB"),
    ] {
        desk.write("a/peerlot.toml", contents);
        assert_mentions(&desk.check("a").failure(1), &["a/peerlot.toml", cause]);
    }
    assert_mentions(&desk.check("b").failure(1), &["b/peerlot.toml"]);
}

#[test]
fn every_mistake_is_reported_at_once_with_its_file_or_variable() {
    let desk = Desk::with_node();
    desk.write("a/peerlot.toml", "seed = 'a'\n[sampler]\nmemory = 2.6");
    let mut check = peerlot();
    check.arg("check").env("PEERLOT_GOSSIP__INTERVAL", "5");
    let outcome = run(check.env("PEERLOT_CONFIG", desk.path("a/peerlot.toml")));
    assert_eq!(outcome.stdout, "");
    let expected = [
        "peerlot.toml: seed: unknown setting; did you mean seeds?",
        "peerlot.toml: sampler.memory: expected a whole number",
        "variable PEERLOT_GOSSIP__INTERVAL: gossip.interval: expected a duration",
    ];
    assert_mentions(&outcome.failure(1), &expected);
}

#[test]
fn every_example_in_a_new_settings_file_is_valid() {
    let desk = Desk::with_node();
    let template = desk.read("a/peerlot.toml").replace("eth0", "127.0.0.0/8");
    let uncommented = template.lines().map(|line| match line.strip_prefix("# ") {
        Some(example) if example.contains(" = ") => example,
        _ => line,
    });
    desk.write("a/peerlot.toml", Vec::from_iter(uncommented).join("\n"));
    assert_mentions(&desk.check("a").success(), &["zone=a", "127.0.0.1:7470"]);
}

#[test]
fn a_comment_may_be_in_any_code_page_and_joined_files_read_as_one() {
    let desk = Desk::with_node();
    let text = b"# Ren\xe9's \"node\"\ntags.a = '#' # \x93b\x94\r\n\xef\xbb\xbftags.c = 0.5\n\x1a";
    desk.write("a/peerlot.toml", text);
    desk.write(
        "a/node.cert",
        [b"Z\xfcrich\n", desk.read("a/node.cert").as_bytes()].concat(),
    );
    assert_mentions(&desk.check("a").success(), &["a=# c=0.5"]);
    desk.write("a/peerlot.toml", b"tags.a = '# \xe9'");
    assert_mentions(&desk.check("a").failure(1), &["line 1 is not UTF-8"]);
}

#[test]
fn check_warns_of_a_setting_that_became_a_tag() {
    let desk = Desk::with_node();
    desk.write("a/peerlot.toml", "[tags]\nseeds = 'localhost'");
    let outcome = desk.check("a");
    assert_mentions(&outcome.stderr, &["warning", "tags.seeds", "above [tags]"]);
    assert_mentions(&outcome.success(), &["seeds=localhost", "see the warnings"]);
}
