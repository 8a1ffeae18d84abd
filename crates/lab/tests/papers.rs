//! The papers' commands, through the binary.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::{Command, Output};

fn lab(folder: &Path, arguments: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_peerlot-lab"));
    let command = command.current_dir(folder).args(arguments.split(' '));
    command.output().unwrap()
}

fn stdout(folder: &Path, arguments: &str) -> String {
    let output = lab(folder, arguments);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// A folder whose file `ids` has "loud" on every other line, among 50 quiet ids.
fn folder_with_ids() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    let lines = (0..10_000).map(|line| format!("loud\nquiet-{}\n", line % 50));
    std::fs::write(folder.path().join("ids"), lines.collect::<String>()).unwrap();
    folder
}

#[test]
fn each_sampler_answers_every_id_and_quietens_a_loud_one() {
    let folder = folder_with_ids();
    for sampler in ["omniscient", "paper", "default"] {
        let command = format!("sample --sampler {sampler} --memory 10 ids");
        let output = stdout(folder.path(), &command);
        assert_eq!(output.lines().count(), 20_000);
        assert_eq!(output.lines().collect::<BTreeSet<_>>().len(), 51);
        let loud = output.lines().filter(|&id| id == "loud").count();
        assert!(loud < 1500, "{sampler}: {loud}");
        assert!(output == stdout(folder.path(), &command));
        assert!(output != stdout(folder.path(), &format!("{command} --seed 2")));
    }
}

#[test]
fn effort_prints_a_row_of_table_one() {
    let command = "effort --width 50 --depth 10 --risk 0.1 --json";
    let answer: serde_json::Value = stdout(Path::new("."), command).parse().unwrap();
    assert_eq!(
        answer,
        serde_json::json!({"targeted": 227, "flooding": 306})
    );
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    let folder = folder_with_ids();
    std::fs::write(folder.path().join("blank"), "\r\n").unwrap();
    for (command, cause) in [
        ("sample --memory 5 blank", "it is empty"),
        ("sample --memory 5 -", "standard input"),
        ("sample --memory 5 absent", "absent"),
        ("sample --memory 0 ids", "--memory"),
        ("sample --memory 5 --width 99999999999 ids", "at most"),
        ("effort --width 5 --depth 5 --risk 1", "the risk is 1"),
    ] {
        let output = lab(folder.path(), command);
        assert!(!output.status.success() && output.stdout.is_empty());
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn the_figure_commands_draw_every_figure() {
    let folder = folder_with_ids();
    stdout(
        folder.path(),
        "node-sampling-figures --trials 1 --out a ids",
    );
    stdout(folder.path(), "pivotal-figures --trials 20 --out b");
    for (out, figures) in [
        ("a", &[3, 4, 6, 7, 8, 9, 10, 11, 12][..]),
        ("b", &[1, 2, 3]),
    ] {
        let files = std::fs::read_dir(folder.path().join(out)).unwrap();
        let read = files.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap());
        let svg: String = read.collect();
        for figure in figures {
            assert!(svg.contains(&format!("Figure {figure}")), "{out} {figure}");
        }
    }
}
