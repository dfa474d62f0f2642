//! What the unit grants, tried on a target that is another user's and has a deleted library.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use crate::{
    harness::{Daemon, install, repository, shop_contract, shop_source, succeed, tell},
    support::{Outcome, Process, Scratch, wait_until},
};

fn granted_by(file: &str) -> Vec<String> {
    let unit = fs::read_to_string(repository("packaging/systemd").join(file)).unwrap();
    let granted = unit.lines().find_map(|line| line.strip_prefix("AmbientCapabilities=")).unwrap();
    granted.split(' ').map(str::to_owned).collect()
}

struct Trial {
    scratch: Scratch,
    shop: Process,
}

impl Trial {
    fn new() -> Self {
        let scratch = Scratch::new();
        fs::set_permissions(scratch.path(""), fs::Permissions::from_mode(0o755)).unwrap();
        succeed(Command::new("cp").arg(env!("CARGO_BIN_EXE_contractmon")).arg(scratch.path("")));
        fs::copy(shop_contract(), scratch.path("shop.contract")).unwrap();
        let library = scratch.path("libextra.so");
        succeed(Command::new("gcc").args(["-shared", "-xc", "/dev/null", "-o"]).arg(&library));
        let program = install(&shop_source(), &scratch, "shop");
        let mut shop = Process::start(Command::new(program).env("LD_PRELOAD", &library));
        tell(&mut shop, "calls 1");
        fs::remove_file(library).unwrap();
        Self { scratch, shop }
    }

    fn command(&self, granted: &[String]) -> Command {
        let list = granted.join(",").replace("CAP_", "+").to_lowercase();
        let mut command = Command::new("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]);
        command.args(["inh", "ambient"].map(|set| format!("--{set}-caps={list}")));
        command.arg(self.scratch.path("contractmon"));
        command
    }

    fn daemon(&self, granted: &[String]) -> Daemon {
        let table = "[[watch]]\nname = 'shop'\ncontracts = ['shop.contract']\nbudget = 'off'";
        let table = format!("{table}\npid = {}", self.shop.pid());
        Daemon::start_by(self.command(granted), &self.scratch, &table)
    }

    fn assert_enough(&mut self, granted: &[String]) {
        let daemon = self.daemon(granted);
        daemon.await_attached("shop", &self.shop);
        tell(&mut self.shop, "sell pears");
        daemon.await_observed("shop", 1);
        daemon.stop();
    }
}

#[test]
fn each_is_needed_and_together_they_suffice() {
    let (mut trial, granted) = (Trial::new(), granted_by("contractmon.service"));
    trial.assert_enough(&granted);
    for missing in &granted {
        let rest: Vec<String> = granted.iter().filter(|name| *name != missing).cloned().collect();
        if missing == "CAP_BPF" || missing == "CAP_PERFMON" {
            let config = trial.scratch.path("contractmon.toml");
            Outcome::of(trial.command(&rest).args(["serve", "--config"]).arg(config))
                .assert_says(2, &[missing]);
        } else {
            let daemon = trial.daemon(&rest);
            wait_until("it has tried", || daemon.watch("shop")["state"] != "waiting");
            assert_eq!(daemon.watch("shop")["state"], "failed", "{missing} is not needed");
            daemon.process.wait_for("missing privileges");
        }
    }
}

#[test]
fn with_the_drop_in_they_suffice_on_any_kernel() {
    Trial::new()
        .assert_enough(&["contractmon.service", "old-kernel.conf"].map(granted_by).concat());
}
