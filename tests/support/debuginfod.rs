//! Stripped copies of programs, and a stand-in for a debuginfod server on loopback.
#![allow(dead_code, reason = "each test binary uses its own part")]

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    path::{Path, PathBuf},
    process::Command,
    sync::{Arc, Mutex},
};

use crate::support::{Outcome, Scratch, wait_until};

/// Copies `built` into `scratch`, through objcopy with `flag`.
pub(crate) fn copy_with(flag: &str, built: &Path, scratch: &Scratch, name: &str) -> PathBuf {
    let copy = scratch.path(name);
    std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
    Outcome::of(Command::new("objcopy").arg(flag).arg(built).arg(&copy)).assert_says(0, &[]);
    copy
}

/// Points `command` at the one server, directly, with `cache` as its cache.
pub(crate) fn use_server<'a>(command: &'a mut Command, url: &str, cache: &Path) -> &'a mut Command {
    command.env("DEBUGINFOD_URLS", url).env("DEBUGINFOD_CACHE_PATH", cache).env("no_proxy", "*");
    // A loaded machine must not look like a server that hangs.
    command.env("DEBUGINFOD_TIMEOUT", "200").env("DEBUGINFOD_MAXTIME", "200")
}

/// What the mock does with a request.
#[derive(Clone)]
pub(crate) enum Reply {
    /// Keeps the connection open and says nothing, until it is given another reply.
    Hang,
    NotFound,
    /// This file, whatever was asked for.
    File(PathBuf),
}

pub(crate) struct Mock {
    pub(crate) url: String,
    reply: Arc<Mutex<Reply>>,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Mock {
    pub(crate) fn start(reply: Reply) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let mock = Self { url, reply: Arc::new(Mutex::new(reply)), requests: Arc::default() };
        let (reply, requests) = (mock.reply.clone(), mock.requests.clone());
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
                let path = head.first().and_then(|line| line.split(' ').nth(1));
                requests.lock().unwrap().extend(path.map(str::to_owned));
                wait_until("there is a reply", || !matches!(*reply.lock().unwrap(), Reply::Hang));
                let (status, body) = match &*reply.lock().unwrap() {
                    Reply::File(path) => ("200 OK", std::fs::read(path).unwrap()),
                    _ => ("404 Not Found", Vec::new()),
                };
                let head = format!("HTTP/1.0 {status}\r\nContent-Length: {}\r\n\r\n", body.len());
                // The client may have given up.
                let _ = stream.write_all(&[head.as_bytes(), &body].concat());
            }
        });
        mock
    }

    pub(crate) fn reply_with(&self, reply: Reply) {
        *self.reply.lock().unwrap() = reply;
    }

    /// The paths that have been asked for.
    pub(crate) fn requests(&self) -> Vec<String> {
        self.requests.lock().unwrap().clone()
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.reply_with(Reply::NotFound);
    }
}
