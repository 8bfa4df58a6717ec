//! What `config/` holds.

use std::fs;

use super::*;

const CONFIG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/config");

fn example(name: &str) -> String {
    fs::read_to_string(format!("{CONFIG}/{name}")).unwrap()
}

#[tokio::test]
async fn every_example_loads() {
    let clover = Clover::start().await;
    fs::create_dir(clover.path("secrets")).unwrap();
    let names = fs::read_dir(CONFIG).unwrap().map(|entry| entry.unwrap().file_name());
    let names: Vec<_> =
        names.map(|name| name.into_string().unwrap()).filter(|n| n.ends_with(".yaml")).collect();
    assert!(names.contains(&"minimal.yaml".into()));
    for name in names {
        let yaml = example(&name);
        for file in yaml.split_whitespace().filter(|word| word.starts_with("secrets/")) {
            clover.write(file, "0123456789abcdef0123456789abcdef");
        }
        let settings = checked(&offline(&clover).config(yaml)).await;
        assert_eq!(settings["clover"]["app_id"], "ABCDEFGH12345", "{name}");
    }
}

#[tokio::test]
async fn the_full_example_has_every_setting_at_its_default() {
    let clover = Clover::start().await;
    let defaults = checked(&offline(&clover).config(example("minimal.yaml"))).await;
    assert_eq!(checked(&offline(&clover).config(example("full.yaml"))).await, defaults);

    let keys = |settings| leaves(settings).into_iter().map(|(key, _)| key).collect::<Vec<_>>();
    assert_eq!(keys(&serde_yaml::from_str(&example("full.yaml")).unwrap()), keys(&defaults));
}

#[tokio::test]
async fn the_published_schema_is_current() {
    let printed = offline(&Clover::start().await).run(&["schema"]).await.ok();
    let parse = |json: &str| serde_json::from_str::<Value>(json).unwrap();
    let is_current = parse(&printed) == parse(&example("schema.json"));
    assert!(is_current, "run `cargo run -- schema > config/schema.json`");
}

#[tokio::test]
#[ignore = "needs check-jsonschema"]
async fn a_validator_takes_the_examples_and_finds_mistakes() {
    let clover = Clover::start().await;
    let validate = |yaml: &str| {
        let mut command = std::process::Command::new("check-jsonschema");
        command.args(["--schemafile", &format!("{CONFIG}/schema.json")]);
        let output = command.arg(clover.write("config.yaml", yaml)).output().unwrap();
        (output.status.success(), String::from_utf8(output.stdout).unwrap())
    };
    let loose = "clover: {app_id: 1234567890123}\nproxy: {listen: 4380, allow: }\nlog:\n";
    let examples = ["minimal.yaml", "full.yaml", "production.yaml", "seeds.yaml"].map(example);
    for yaml in examples.iter().map(String::as_str).chain([loose]) {
        let (is_valid, report) = validate(yaml);
        assert!(is_valid, "{report}");
    }
    for (yaml, named) in [
        ("proxy: {read_onyl: true}", "read_onyl"),
        ("merchants: {seeds: [{id: A, token_file: a}]}", "token_file"),
        ("store: {kind: disk}", "disk"),
        ("limits: {replicas: 0}", "minimum"),
    ] {
        let (is_valid, report) = validate(yaml);
        assert!(!is_valid, "{yaml}");
        assert_has(&report, named);
    }
}
