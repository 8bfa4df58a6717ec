//! A store that can be read and not written.

use super::stage::*;
use crate::harness::*;

/// Takes the right to write away, or gives it back. Each `way` is one that the store has for that.
fn set_writable(stage: &mut Stage, way: usize, is_writable: bool) {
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
