use peerlot_identity::{AuthorityKey, NodeKey};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tempfile::{TempDir, tempdir};

use super::*;

/// What `tests/fixtures/v1/state` holds.
fn state() -> State {
    let node = |seed| NodeKey::from_seed([seed; 32]).id();
    let addresses = ["127.0.0.1:7470", "[::1]:7470"].map(|it| it.parse().unwrap());
    let revocation = AuthorityKey::from_seed([1; 32]).revoke(node(4), 1_700_000_000);
    State {
        sampling: false,
        sequence: 42,
        peers: vec![(node(3), addresses.into())],
        revocations: vec![revocation.bytes().clone()],
    }
}

fn store_holding(bytes: &[u8]) -> (TempDir, StateStore) {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join(FILE), bytes).unwrap();
    let store = StateStore::open(folder.path()).unwrap();
    (folder, store)
}

#[test]
fn what_is_saved_is_loaded_after_a_restart_even_past_an_unfinished_write() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("new/state");
    let store = StateStore::open(&path).unwrap();
    assert_eq!(store.load().unwrap(), State::default());
    store.save(&state()).unwrap();
    fs::write(path.join(UNFINISHED), "half").unwrap();
    drop(store);
    assert_eq!(StateStore::open(&path).unwrap().load().unwrap(), state());
}

#[test]
fn the_first_releases_file_still_opens() {
    let (_folder, store) = store_holding(&fs::read("tests/fixtures/v1/state").unwrap());
    assert_eq!(store.load().unwrap(), state());
}

#[test]
fn a_second_daemon_is_refused_and_harms_nothing() {
    let (folder, store) = store_holding(&state().encode());
    let error = StateStore::open(folder.path()).unwrap_err();
    assert!(error.to_string().contains("already running"));
    assert_eq!(store.load().unwrap(), state());
}

#[test]
fn a_damaged_file_is_kept_under_another_name() {
    let damaged = &state().encode()[..50];
    let (folder, store) = store_holding(damaged);
    assert_eq!(store.load().unwrap(), State::default());
    let kept = folder.path().read_dir().unwrap().next().unwrap().unwrap();
    assert_ne!(kept.file_name(), FILE);
    assert_eq!(fs::read(kept.path()).unwrap(), damaged);
}

#[test]
fn a_later_releases_file_is_an_error_and_is_left_alone() {
    let (folder, store) = store_holding(&format::frame(2, b"new"));
    assert!(store.load().unwrap_err().to_string().contains("format 2"));
    assert!(folder.path().join(FILE).exists());
}

#[test]
fn a_failed_write_keeps_the_old_state_and_a_later_one_succeeds() {
    let (folder, store) = store_holding(&state().encode());
    let obstacle = folder.path().join(UNFINISHED);
    fs::create_dir(&obstacle).unwrap();
    assert!(store.save(&State::default()).is_err());
    assert_eq!(store.load().unwrap(), state());
    fs::remove_dir(obstacle).unwrap();
    store.save(&State::default()).unwrap();
    assert_eq!(store.load().unwrap(), State::default());
}

#[test]
fn a_file_or_folder_that_vanishes_or_changes_is_noticed_and_made_again() {
    let damages: [fn(&Path) -> io::Result<()>; 4] = [
        |folder| fs::remove_file(folder.join(FILE)),
        |folder| fs::write(folder.join(FILE), "junk"),
        |folder| fs::remove_dir_all(folder),
        |folder| fs::rename(folder, folder.with_extension("old")),
    ];
    let parent = tempdir().unwrap();
    let path = parent.path().join("state");
    let store = StateStore::open(&path).unwrap();
    store.save(&state()).unwrap();
    for damage in damages {
        assert!(store.is_intact());
        damage(&path).unwrap();
        assert!(!store.is_intact());
        store.save(&state()).unwrap();
        assert_eq!(store.load().unwrap(), state());
        StateStore::open(&path).expect_err("the folder is locked");
    }
}

#[test]
fn a_folder_that_another_daemon_has_since_made_is_left_to_it() {
    let (folder, first) = store_holding(b"");
    fs::remove_dir_all(folder.path()).unwrap();
    let second = StateStore::open(folder.path()).unwrap();
    let error = first.save(&state()).unwrap_err();
    assert!(error.to_string().contains("already running"));
    assert_eq!(second.load().unwrap(), State::default());
}

#[test]
fn every_flipped_bit_reads_as_damage() {
    let bytes = state().encode();
    for bit in 0..bytes.len() * 8 {
        let mut altered = bytes.clone();
        altered[bit / 8] ^= 1 << (bit % 8);
        let decoded = State::decode(&altered);
        assert!(matches!(decoded, Err(DecodeError::Corrupt(_))), "{bit}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_body_is_refused_or_survives_a_round_trip(body in prop::collection::vec(0..32u8, 0..12)) {
        if let Ok(state) = State::decode(&format::frame(1, &body)) {
            prop_assert_eq!(State::decode(&state.encode()), Ok(state));
        }
    }
}

#[test]
fn that_the_cluster_was_sampled_is_remembered() {
    let sampled = State {
        sampling: true,
        ..state()
    };
    assert_eq!(State::decode(&sampled.encode()), Ok(sampled));
}
