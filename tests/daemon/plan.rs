//! `peerlot plan`.

use serde_json::Value;

use crate::common::{Cluster, Outcome, assert_mentions, peerlot, run};

fn plan(arguments: &str) -> Outcome {
    run(peerlot().arg("plan").args(arguments.split(' ')))
}

fn choice<'a>(plan: &'a Value, name: &str) -> &'a Value {
    let mut choices = plan["choices"].as_array().unwrap().iter();
    choices.find(|choice| choice["name"] == name).unwrap()
}

#[test]
fn a_small_cluster_keeps_the_default_and_is_held_whole() {
    let json = plan("--nodes 200 --hostile 40 --memory 8 --json").json();
    assert_eq!(json["memory"], 1024);
    let (recommended, given) = (choice(&json, "recommended"), choice(&json, "given"));
    assert_eq!(recommended["holds_everyone"], true);
    assert_eq!(recommended["chance_unfair"], 0.0);
    assert!(given["chance_unfair"].as_f64().unwrap() > 0.1);
    assert!(given["bytes_per_second"].as_u64() > recommended["bytes_per_second"].as_u64());
}

#[test]
fn a_stricter_aim_takes_more_memory_and_the_text_says_so() {
    let arguments = "--nodes 10000 --hostile 2000 --tolerance 0.02";
    let json = plan(&format!("{arguments} --json")).json();
    assert!((2500..3200).contains(&json["memory"].as_u64().unwrap()));
    let chance = choice(&json, "recommended")["chance_unfair"].as_f64();
    assert!((0.0005..=0.001).contains(&chance.unwrap()));
    assert_eq!(choice(&json, "whole")["memory"], 9999);

    let setting = format!("sampler.memory = {}", json["memory"]);
    let effort = format!("needs {} ids", json["attack"]["targeted"]);
    assert_mentions(&plan(arguments).success(), &[&setting, &effort, "MiB"]);
}

#[test]
fn an_aim_out_of_reach_is_said_to_be_and_the_advice_can_still_be_set() {
    let outcome = plan("--nodes 1000000 --hostile 300000 --tolerance 0.001 --json");
    assert_mentions(&outcome.stderr, &["misses this aim"]);
    let json = outcome.json();
    assert_eq!(json["meets_aim"], false);
    let node = Cluster::new().enrol(&[]);
    let memory = json["memory"].to_string();
    run(node
        .command(&["check"])
        .env("PEERLOT_SAMPLER__MEMORY", memory))
    .success();
}

#[test]
fn an_impossible_cluster_is_wrong_usage() {
    for (arguments, cause) in [
        ("--nodes 1", "--nodes"),
        ("--nodes 10 --hostile 9", "at most 8"),
        ("--nodes 10 --tolerance 5", "a fraction"),
        ("--nodes 10 --risk NaN", "a fraction"),
    ] {
        assert_mentions(&plan(arguments).failure(2), &[cause]);
    }
}
