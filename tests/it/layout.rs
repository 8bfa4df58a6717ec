//! The rows of modules in `docs/architecture.md` are true: no import runs upward or in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

#[test]
fn a_module_imports_only_from_rows_below_its_own() {
    let mut rows = BTreeMap::new();
    for line in include_str!("../../docs/architecture.md").lines() {
        if let [_, row, module, ..] = line.split('|').map(str::trim).collect::<Vec<_>>()[..]
            && let Ok(row) = row.parse::<u32>()
        {
            rows.insert(module.trim_matches('`').to_owned(), row);
        }
    }
    let mut imports = BTreeMap::new();
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("src")).unwrap() {
        let path = entry.unwrap().path();
        collect(
            &path,
            imports.entry(path.file_stem().unwrap().to_str().unwrap().to_owned()).or_default(),
        );
    }
    imports.retain(|module, _| !["lib", "main", "internal"].contains(&module.as_str()));

    assert_eq!(Vec::from_iter(imports.keys()), Vec::from_iter(rows.keys()));
    for (module, imported) in &imports {
        for other in imported.iter().filter(|other| *other != module) {
            assert!(rows[other] < rows[module], "{module} imports {other}");
        }
    }
    assert!(imports["simulator"].iter().all(|other| other == "simulator"));
}

#[test]
fn sibling_files_do_not_import_each_other_in_a_circle() {
    let mut directories = vec![Path::new(env!("CARGO_MANIFEST_DIR")).join("src")];
    while let Some(directory) = directories.pop() {
        let mut imports = BTreeMap::new();
        for path in fs::read_dir(&directory).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                directories.push(path);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
                imports.insert(name, words_in_super_imports(&fs::read_to_string(path).unwrap()));
            }
        }
        // Whatever imports none of the remaining files is in no circle.
        while let Some(leaf) = imports.iter().find_map(|(name, words)| {
            let is_leaf = words.iter().all(|word| word == name || !imports.contains_key(word));
            is_leaf.then(|| name.clone())
        }) {
            imports.remove(&leaf);
        }
        assert!(imports.is_empty(), "a circle in {directory:?}, among {:?}", imports.keys());
    }
}

fn words_in_super_imports(source: &str) -> BTreeSet<String> {
    let imports = source.split("\nuse super::").skip(1).filter_map(|rest| rest.split(';').next());
    let words = imports.flat_map(|import| import.split(|c: char| !c.is_alphanumeric() && c != '_'));
    words.map(str::to_owned).collect()
}

/// Adds the first segment of every `crate::` path under `path`.
fn collect(path: &Path, imported: &mut BTreeSet<String>) {
    if path.is_dir() {
        return fs::read_dir(path)
            .unwrap()
            .for_each(|entry| collect(&entry.unwrap().path(), imported));
    }
    for rest in fs::read_to_string(path).unwrap().split("crate::").skip(1) {
        imported
            .insert(rest.chars().take_while(|c| c.is_ascii_alphabetic() || *c == '_').collect());
    }
}
