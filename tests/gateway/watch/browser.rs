//! Headless Chromium, driven through its DevTools pipe. It can reach nothing but 127.0.0.1.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::wait_for;

const FLAGS: &[&str] = &[
    "--headless",
    "--remote-debugging-pipe",
    // Its sandbox does not start as root, or in most containers.
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-extensions",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    child: Child,
    messages: BufReader<ChildStdout>,
    session: Option<Value>,
    last_id: u64,
    /// Exceptions and the console's complaints, such as those about the policy.
    pub complaints: Vec<Value>,
    _profile: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let profile = TempDir::new().unwrap();
        let mut child = Command::new("sh")
            .args(["-c", r#"exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#, "sh"])
            .args(FLAGS)
            .arg(format!("--user-data-dir={}", profile.path().display()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let messages = BufReader::new(child.stdout.take().unwrap());
        let complaints = Vec::new();
        let mut own =
            Self { child, messages, session: None, last_id: 0, complaints, _profile: profile };
        let target = own.call("Target.createTarget", json!({"url": "about:blank"}));
        let attach = json!({"targetId": target["targetId"], "flatten": true});
        own.session = Some(own.call("Target.attachToTarget", attach)["sessionId"].take());
        own.call("Log.enable", json!({}));
        own.call("Runtime.enable", json!({}));
        own.call("Page.navigate", json!({"url": url}));
        own
    }

    pub fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.last_id += 1;
        let mut request = json!({"id": self.last_id, "method": method, "params": parameters});
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        self.child.stdin.as_ref().unwrap().write_all(format!("{request}\0").as_bytes()).unwrap();
        loop {
            let mut bytes = Vec::new();
            self.messages.read_until(0, &mut bytes).unwrap();
            bytes.pop().expect("chromium has ended, or is not installed");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == self.last_id {
                return message["result"].take();
            }
            if let Some("Log.entryAdded" | "Runtime.exceptionThrown") = message["method"].as_str() {
                self.complaints.push(message);
            }
        }
    }

    pub fn evaluate(&mut self, script: &str) -> Value {
        let parameters = json!({"expression": script, "returnByValue": true});
        self.call("Runtime.evaluate", parameters)["result"]["value"].take()
    }

    /// Waits until the element with this id shows `text`.
    #[track_caller]
    pub fn await_text(&mut self, id: &str, text: &str) {
        wait_for(&format!("{text:?} in #{id}"), || {
            let shown = self.evaluate(&format!("document.getElementById('{id}')?.innerText"));
            shown.as_str()?.contains(text).then_some(())
        });
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // It ends with its helpers when the pipe closes, which `wait` does first.
        let _ = self.child.wait();
    }
}
