//! A headless Chromium, driven through its DevTools pipe. It can reach nothing but loopback.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, Command, Stdio},
    sync::mpsc::{Receiver, channel},
    time::Duration,
};

use serde_json::{Value, json};

use crate::{
    harness::cache,
    support::{Scratch, wait_until},
};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
                     --disable-background-networking --disable-component-update \
                     --no-proxy-server --hide-scrollbars --remote-debugging-pipe";

pub(super) struct Browser {
    process: Child,
    answers: Receiver<Value>,
    last_id: u64,
    /// That of its one tab, once there is one.
    session: Option<Value>,
    profile: Scratch,
}

impl Browser {
    /// Opens `url` on a phone's screen, `width` pixels wide.
    pub(super) fn on_phone(url: &str, width: u32) -> Self {
        let profile = Scratch::new();
        let mut command = Command::new("sh");
        // Chromium reads commands from descriptor 3, and answers on 4.
        command.args(["-c", "exec chromium \"$@\" 3<&0 4>&1 </dev/null >/dev/null 2>&1", "sh"]);
        command.args(FLAGS.split_whitespace());
        command.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        command.arg(format!("--user-data-dir={}", profile.path("").display()));
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let (output, (sender, answers)) = (process.stdout.take().unwrap(), channel());
        std::thread::spawn(move || {
            let mut messages = BufReader::new(output).split(0).map_while(Result::ok);
            messages.try_for_each(|message| sender.send(serde_json::from_slice(&message).unwrap()))
        });
        let mut browser = Self { process, answers, last_id: 0, session: None, profile };
        let tab = browser.ask("Target.createTarget", json!({"url": "about:blank"}));
        let attach = json!({"targetId": tab["targetId"], "flatten": true});
        browser.session = Some(browser.ask("Target.attachToTarget", attach)["sessionId"].take());
        let screen =
            json!({"width": width, "height": 1500, "deviceScaleFactor": 1, "mobile": true});
        browser.ask("Emulation.setDeviceMetricsOverride", screen);
        browser.ask("Page.navigate", json!({"url": url}));
        browser
    }

    fn ask(&mut self, method: &str, params: Value) -> Value {
        self.last_id += 1;
        let mut question = json!({"id": self.last_id, "method": method, "params": params});
        if let Some(session) = &self.session {
            question["sessionId"] = session.clone();
        }
        write!(self.process.stdin.as_mut().unwrap(), "{question}\0").unwrap();
        loop {
            let mut answer = self.answers.recv_timeout(Duration::from_secs(120)).unwrap();
            if answer["id"] == self.last_id {
                assert!(answer["error"].is_null(), "{method}: {answer}");
                return answer["result"].take();
            }
        }
    }

    pub(super) fn evaluate(&mut self, expression: &str) -> Value {
        let question = json!({"expression": expression, "returnByValue": true});
        let mut answer = self.ask("Runtime.evaluate", question);
        assert!(answer["exceptionDetails"].is_null(), "{expression}: {answer}");
        answer["result"]["value"].take()
    }

    /// What a reader can see.
    pub(super) fn text(&mut self) -> String {
        self.evaluate("document.body?.innerText ?? ''").as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub(super) fn wait_for(&mut self, words: &str) {
        wait_until(&format!("the page says {words:?}"), || self.text().contains(words));
    }

    /// Types `text` over what the field holds.
    pub(super) fn type_in(&mut self, id: &str, text: &str) {
        self.evaluate(&format!(
            "{{ const f = document.getElementById('{id}'); f.focus(); f.select() }}"
        ));
        self.ask("Input.insertText", json!({"text": text}));
    }

    /// Leaves a picture in the cache.
    pub(super) fn photograph(&mut self, name: &str) {
        let picture = self.ask("Page.captureScreenshot", json!({}));
        let encoded = self.profile.write("picture", picture["data"].as_str().unwrap());
        let file = std::fs::File::create(cache(name)).unwrap();
        assert!(
            Command::new("base64").arg("-d").arg(encoded).stdout(file).status().unwrap().success()
        );
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Waiting closes the pipe first, on which Chromium ends.
        let _ = self.process.wait();
    }
}
