//! Headless Chromium, driven through WebDriver. It must run in a sandbox, which keeps it off the network.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::eventually;
use super::programs::{Owned, curl, free_port};

/// One browser session, which ends when this is dropped.
pub struct Browser {
    /// The session's URL at the driver.
    session: String,
    _driver: Owned,
}

/// Sends a WebDriver command, and returns the value in its answer.
fn post(url: &str, body: &Value) -> Value {
    let answer = curl(&["--json", &body.to_string(), url]).unwrap();
    serde_json::from_str::<Value>(&answer).unwrap()["value"].take()
}

impl Browser {
    pub fn start() -> Browser {
        let port = free_port();
        let driver = Command::new("chromedriver").arg(format!("--port={port}")).stdout(Stdio::null()).spawn();
        let driver = Owned(driver.expect("`make test` installs chromedriver"));
        let base = format!("http://127.0.0.1:{port}");
        eventually("the driver listens", || curl(&[&format!("{base}/status")]).is_ok());
        let options = json!({
            "goog:chromeOptions": { "args": ["--headless", "--no-sandbox", "--no-proxy-server", "--disable-dev-shm-usage"] },
            "goog:loggingPrefs": { "browser": "WARNING" },
        });
        let session = post(&format!("{base}/session"), &json!({ "capabilities": { "alwaysMatch": options } }));
        Browser { session: format!("{base}/session/{}", session["sessionId"].as_str().unwrap()), _driver: driver }
    }

    fn send(&self, command: &str, body: Value) -> Value {
        post(&format!("{}/{command}", self.session), &body)
    }

    pub fn open(&self, url: &str) {
        self.send("url", json!({ "url": url }));
    }

    /// Evaluates a JavaScript expression in the page.
    pub fn evaluate(&self, expression: &str) -> Value {
        self.send("execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    pub fn text(&self, selector: &str) -> String {
        self.evaluate(&format!("document.querySelector({selector:?})?.innerText ?? ''")).as_str().unwrap().to_owned()
    }

    /// Waits until the text of the element has these words.
    pub fn shows(&self, selector: &str, words: &str) {
        eventually(&format!("{selector} shows {words:?}"), || self.text(selector).contains(words));
    }

    /// Sets the width of the screen and the preferred colour scheme.
    pub fn emulate(&self, width: u32, colour_scheme: &str) {
        let screen = json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        let media = json!({ "features": [{ "name": "prefers-color-scheme", "value": colour_scheme }] });
        for (method, parameters) in [("setDeviceMetricsOverride", screen), ("setEmulatedMedia", media)] {
            self.send("goog/cdp/execute", json!({ "cmd": format!("Emulation.{method}"), "params": parameters }));
        }
    }

    /// Script errors, failed loads and breaches of the page's policy.
    pub fn complaints(&self) -> Value {
        self.send("se/log", json!({ "type": "browser" }))
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        curl(&["-X", "DELETE", &self.session]).ok();
    }
}
