//! The differential test with no hash tags.

use slotwise_common::slot::Slot;
use slotwise_tests::{Kind, Server};

use crate::differential::{KEY_KINDS, PACKING_LIMITS, Pair, Run, TAGS};
use crate::proxy::rig::Rig;

fn untag(word: &mut [u8]) {
    for at in 0..word.len().saturating_sub(2) {
        if TAGS.iter().any(|tag| word[at..].starts_with(tag.as_bytes())) {
            (word[at], word[at + 2]) = (b'<', b'>');
        }
    }
}

fn sift(requests: &mut Vec<Vec<Vec<u8>>>) {
    requests.iter_mut().flatten().for_each(|word| untag(word));
    requests.retain(|request| match &request[0][..] {
        // A watch rightly fails when its slot moves.
        b"RESTORE-ASKING" | b"WATCH" => false,
        // MIGRATE shifts a deadline by the time that it takes.
        b"EXPIREAT" | b"PEXPIREAT" => !request.iter().any(|arg| arg == b"GT" || arg == b"LT"),
        _ => true,
    });
}

#[test]
#[ignore = "needs valkey-server"]
fn without_hash_tags_and_with_slots_moving_the_proxy_equals_one_valkey() {
    let (rig, oracle) = (
        Rig::with_flags(Kind::Slotwise, PACKING_LIMITS, ""),
        Server::standalone(Kind::Valkey, PACKING_LIMITS),
    );
    let names = TAGS.iter().flat_map(|tag| {
        KEY_KINDS.iter().flat_map(move |kind| [0, 1].map(|number| format!("{tag}{kind}{number}")))
    });
    let slots = names.map(String::into_bytes).map(|mut key| {
        untag(&mut key);
        Slot::of_key(&key)
    });
    let slots = Vec::from_iter(slots.collect::<std::collections::BTreeSet<_>>());
    let (stalled, moving) = slots.split_at(slots.len() / 4);
    for slot in stalled {
        let owner = rig.cluster.owner(*slot);
        rig.cluster.open_migration(*slot, owner, (owner + 1) % 3);
    }
    let run = Run { sift, bundles: true, ..Run::from_environment(slotwise_tests::effort(3000, 30_000)) };
    rig.while_moving(moving, |moves| {
        run.against(Pair { ours: rig.client(), theirs: oracle.client() });
        assert!(moves() > 0);
    });
    super::wait_until_all_is_forgotten(&rig.cluster.nodes);
}
