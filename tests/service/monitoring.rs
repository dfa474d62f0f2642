//! The metrics, the alert rules and the dashboard, with Prometheus's and Grafana's own tools.

use std::{fs, net::TcpListener, path::PathBuf, process::Command};

use serde_json::{Value, json};

use crate::{
    harness::{Daemon, body, cache, install, repository, shop_source, succeed, tell, watch},
    support::{Outcome, Process, Scratch, fixture, http_get, wait_until},
};

const DASHBOARD: &str = "packaging/grafana/contractmon.json";
const RULES: &str = "packaging/prometheus/contractmon.rules.yml";

struct Prometheus {
    _process: Process,
    address: String,
}

impl Prometheus {
    fn scrape(scratch: &Scratch, targets: &[&str]) -> Self {
        let config = json!({
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [repository(RULES)],
            "scrape_configs": [{"job_name": "contractmon", "static_configs": [{"targets": targets}]}],
        });
        let config = scratch.write("prometheus.yml", config.to_string());
        // No other test takes ports on this address, so the port stays free.
        let address = TcpListener::bind("127.0.0.3:0").unwrap().local_addr().unwrap().to_string();
        let mut command = Command::new("prometheus");
        command.arg("--config.file").arg(config).args(["--web.listen-address", &address]);
        let process = Process::start(command.arg("--storage.tsdb.path").arg(scratch.path("data")));
        process.wait_for("Server is ready");
        Self { _process: process, address }
    }

    fn query(&self, expression: &str) -> Vec<Value> {
        let escaped: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let response = http_get(&self.address, &format!("/api/v1/query?query={escaped}"));
        let answer: Value = serde_json::from_str(body(&response)).unwrap();
        answer["data"]["result"].as_array().unwrap().clone()
    }

    /// The values of one label over a query's series, sorted and without repeats.
    fn values(&self, expression: &str, label: &str) -> Vec<String> {
        let series = self.query(&format!("sort(group by ({label}) ({expression}))"));
        let value = |series: &Value| series["metric"][label].as_str().unwrap().to_owned();
        let mut values: Vec<String> = series.iter().map(value).collect();
        values.sort();
        values
    }
}

#[test]
fn prometheus_scrapes_a_fleet_pages_and_answers_every_dashboard_query() {
    let hosts = [("", "shop"), ("-DFIXED", "fixed")].map(|(flags, name)| {
        let scratch = Scratch::new();
        let program = install(&shop_source().flags(flags), &scratch, name);
        let daemon = Daemon::start(&scratch, &watch(name, "exe", &program));
        (daemon.launch(name, &program), daemon, scratch)
    });
    let [(mut shop, buggy, scratch), (mut fixed, sound, _own)] = hosts;
    let prometheus = Prometheus::scrape(&scratch, &[&buggy.address, &sound.address]);
    wait_until("both are scraped twice, and two alerts fire", || {
        for order in ["sell pears", "lucky pears"] {
            tell(&mut shop, order);
            tell(&mut fixed, order);
        }
        let busy = prometheus.values("increase(contractmon_instances_total[1m]) > 0", "instance");
        busy.len() == 2 && prometheus.query("ALERTS{alertstate='firing'}").len() >= 2
    });
    let firing = |severity| format!("ALERTS{{alertstate='firing', severity='{severity}'}}");
    assert_eq!(prometheus.values(&firing("page"), "alertname"), ["ContractViolationObserved"]);
    assert_eq!(prometheus.values(&firing("warning"), "alertname"), ["ContractViolationPredicted"]);
    assert_eq!(prometheus.values("ALERTS{alertstate='firing'}", "process"), ["shop"]);

    let dashboard: Value =
        serde_json::from_slice(&fs::read(repository(DASHBOARD)).unwrap()).unwrap();
    let fill = |query: &Value, [host, process, contract]: [&str; 3]| {
        let query = query.as_str().unwrap().replace("$__rate_interval", "5m");
        query.replace("$host", host).replace("$process", process).replace("$contract", contract)
    };
    let variables = dashboard["templating"]["list"].as_array().unwrap();
    let names: Vec<_> = variables.iter().map(|variable| &variable["name"]).collect();
    assert_eq!(names, ["datasource", "host", "process", "contract"]);
    let all = [1, 2, 3].map(|index| variables[index]["allValue"].as_str().unwrap());
    for (variable, count) in variables[1..].iter().zip([2, 2, 1]) {
        let query = fill(&variable["query"], all);
        let inner = query.strip_prefix("label_values(").unwrap().strip_suffix(')').unwrap();
        let (series, label) = inner.rsplit_once(", ").unwrap();
        assert_eq!(prometheus.values(series, label).len(), count, "{query}");
    }
    let panels = dashboard["panels"].as_array().unwrap();
    let targets: Vec<_> = panels.iter().flat_map(|p| p["targets"].as_array().unwrap()).collect();
    assert!(targets.len() >= 10);
    for target in targets {
        assert_eq!(target["datasource"]["uid"], "${datasource}");
        let has_data = |choice| !prometheus.query(&fill(&target["expr"], choice)).is_empty();
        assert!(has_data(all) && has_data([&buggy.address, "shop", "checkout"]), "{target}");
        assert!(!has_data(["other", ".+", ".+"]) && !has_data([".+", "other", ".+"]), "{target}");
    }

    let mut promtool = Process::start(Command::new("promtool").args(["check", "metrics"]));
    promtool.send(buggy.get("/metrics"));
    promtool.finish().assert_says(0, &[]);
}

#[test]
fn the_rules_pass_their_unit_tests() {
    let rules = repository(RULES);
    succeed(Command::new("promtool").args(["check", "rules", "--lint-fatal"]).arg(&rules));
    succeed(Command::new("promtool").args(["test", "rules"]).arg(rules.with_extension("test.yml")));
}

/// A Python with the pinned packages.
fn python() -> PathBuf {
    let environment = cache("grafana-sdk");
    let (python, pins) = (environment.join("bin/python"), fixture("service/requirements.txt"));
    if !environment.join("bin/pip").exists() {
        succeed(Command::new("python3").args(["-m", "venv"]).arg(&environment));
    }
    succeed(Command::new(&python).args(["-m", "pip", "install", "--quiet", "-r"]).arg(pins));
    python
}

#[test]
#[ignore = "slow: it installs and runs Python's linters"]
fn the_dashboard_fits_grafanas_schema() {
    let (python, script) = (python(), fixture("service/check_dashboard.py"));
    for tool in [
        "ruff check --no-cache",
        "ruff format --no-cache --check --line-length=100",
        "mypy --strict",
    ] {
        let mut lint = Command::new(&python);
        lint.env("MYPY_CACHE_DIR", cache("mypy"));
        succeed(lint.arg("-m").args(tool.split(' ')).arg(&script));
    }
    let (scratch, text) = (Scratch::new(), fs::read_to_string(repository(DASHBOARD)).unwrap());
    let check = |text: &str| {
        Outcome::of(Command::new(&python).arg(&script).arg(scratch.write("dashboard.json", text)))
    };
    check(&text).assert_says(0, &[]);
    for (right, wrong, complaint) in [
        ("\"legendFormat\"", "\"legend\"", ".legend is not in the schema"),
        ("\"drawStyle\": \"bars\"", "\"drawStyle\": \"bar\"", "cannot be 'bar'"),
        ("\"multi\": true", "\"multi\": \"yes\"", "cannot be 'yes'"),
        ("\"timeseries\"", "\"time-series\"", "unknown type"),
    ] {
        check(&text.replace(right, wrong)).assert_says(1, &[complaint]);
    }
}
