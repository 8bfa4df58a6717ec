//! A store that can be read and not written.

use super::stage::*;
use crate::harness::*;

/// Takes the right to write away, or gives it back. Each `way` is one that the store has for that.
pub fn set_writable(stage: &mut Stage, way: usize, is_writable: bool) {
    match &mut stage.store {
        Store::Memory => unreachable!("it is inside the sidecar"),
        // Linux's `/dev/full`, put where records are drafted, gives a real ENOSPC without privileges.
        Store::File(path) => {
            for name in [".roll-call", &stage.clover.merchant(1)] {
                let draft = path.join(format!(".{name}.draft"));
                let _ = std::fs::remove_file(&draft);
                if !is_writable {
                    std::os::unix::fs::symlink("/dev/full", draft).unwrap();
                }
            }
        }
        Store::Kubernetes(cluster) => cluster.change(|state| {
            state.verbs = ["get", "list", "watch", "update"][..3 + usize::from(is_writable)].into()
        }),
        Store::Postgres(postgres) => {
            let right = ["INSERT", "UPDATE"][way];
            postgres.sql(&match is_writable {
                true => format!("GRANT {right} ON {TABLE} TO app"),
                false => format!("REVOKE {right} ON {TABLE} FROM app"),
            });
        }
        Store::Redis(redis) => {
            let commands = [
                ["CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0"],
                ["ACL SETUSER default -hset", "ACL SETUSER default +hset"],
            ];
            let words: Vec<_> = commands[way][usize::from(is_writable)].split(' ').collect();
            redis.ask::<()>(redis::cmd(words[0]).arg(&words[1..]));
        }
    }
}

#[cfg(target_os = "linux")]
on!(the_sidecar_is_not_ready_and_a_deploy_fails: file, kubernetes, redis, postgres);
async fn the_sidecar_is_not_ready_and_a_deploy_fails(kind: Kind) {
    let mut stage = Stage::start(kind).await;
    stage.sidecar().connected().await.stop().await;
    for way in 0..2 {
        set_writable(&mut stage, way, false);
        let deploy =
            stage.sidecar().run(&["run", "--ready-timeout", "1s", "--", "/bin/true"]).await;
        assert_has(&deploy.failed(1), "the command was not started");

        let sidecar = stage.sidecar().spawn().await;
        sidecar.logged("grants cannot be stored").await;
        assert_eq!(sidecar.admin("/readyz").await.status, 503);
        assert_eq!(sidecar.get("/_sidecar/ready").await.status, 503);
        set_writable(&mut stage, way, true);
        sidecar.ready().await;
        sidecar.stop().await;
    }
}

#[cfg(target_os = "linux")]
on!(nobody_is_told_connected_and_no_code_is_spent: file, kubernetes, redis, postgres);
async fn nobody_is_told_connected_and_no_code_is_spent(kind: Kind) {
    let mut stage = Stage::start(kind).await;
    let (clover, merchant) = (stage.clover.clone(), stage.clover.merchant(1));
    let sidecar = stage.sidecar().drop_in().start().await;
    set_writable(&mut stage, 0, false);
    let mut browser = Browser::new(&clover);
    let callback = browser.approve(&sidecar.link(), &merchant).await;
    let page = browser.get(&callback).await;
    assert_eq!((page.status, page.title()), (503, "That did not work"));
    sidecar.logged("no grant can be stored").await;
    sidecar.exchange(&clover.code(&merchant).await).await.error(503, "store_unavailable");
    assert!(clover.calls_to(EXCHANGE).is_empty());
}

#[tokio::test]
async fn an_exchange_whose_grant_is_not_stored_gives_neither_a_placeholder_nor_the_pair() {
    let mut stage = Stage::start(Kind::Kubernetes).await;
    let (clover, merchant) = (stage.clover.clone(), stage.clover.merchant(0));
    let sidecar = stage.sidecar().taking_over(&format!("[{merchant}]")).start().await;
    clover.fault(Fault::on(EXCHANGE).hold().after_acting().once());
    let code = clover.code(&merchant).await;
    let meanwhile = async {
        eventually("the code is sent", async || !clover.calls_to(EXCHANGE).is_empty()).await;
        set_writable(&mut stage, 0, false);
        clover.release();
    };
    tokio::join!(sidecar.exchange(&code), meanwhile).0.error(503, "store_unavailable");
}
