use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use crate::common::{PATIENCE, Process, Sandbox, Signal};
use crate::{AWKWARD, exercise};

fn serving(sandbox: &Sandbox) -> (Process, String) {
    let mut primary = sandbox.primary_with("--max-timers 1000 --metrics-listen 127.0.0.1:0");
    let line = primary.logged("http://");
    let address = line.split('/').nth(2).unwrap().to_owned();
    (primary, address)
}

fn send(address: &str, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

fn ask(address: &str, request: &str) -> String {
    std::io::read_to_string(send(address, request)).unwrap()
}

#[test]
fn the_command_and_the_server_give_the_segments_counts() {
    let sandbox = Sandbox::new();
    let ((_primary, address), client) = (serving(&sandbox), sandbox.client());
    exercise(&client, "retry");
    let printed = sandbox.run("metrics");
    for sample in [
        "shmtimer_primary_up 1",
        "shmtimer_timers_pending 2",
        r#"shmtimer_warnings{kind="no_primary"} 0"#,
        r#"shmtimer_slot_armed_total{slot="1",name="default"} 6"#,
        r#"shmtimer_callback_cancelled_total{callback_id="1",name="retry"} 1"#,
        r#"shmtimer_callback_lateness_seconds_bucket{callback_id="1",name="retry",le="+Inf"} 3"#,
    ] {
        assert!(printed.ok().lines().any(|line| line == sample), "{sample} in {}", printed.stdout);
    }
    let served = ask(&address, "GET /metrics?x HTTP/1.1\r\nHost: timers\r\n\r\n");
    let (head, body) = served.split_once("\r\n\r\n").unwrap();
    assert!(head.starts_with("HTTP/1.1 200") && head.contains(&format!("Length: {}", body.len())));
    assert_eq!(body, printed.stdout);
}

#[test]
fn the_server_follows_a_growth() {
    let sandbox = Sandbox::new();
    let ((_primary, address), client) = (serving(&sandbox), sandbox.client());
    sandbox.run("resize --max-timers 3000").ok();
    let _timers = client.timer_array(1500).unwrap();
    let served = ask(&address, "GET /metrics HTTP/1.1\r\n\r\n");
    for sample in ["shmtimer_timers_capacity 3000", "shmtimer_timers_allocated 1500"] {
        assert!(served.lines().any(|line| line == sample), "{sample} in {served}");
    }
}

#[test]
fn a_request_may_name_the_whole_url() {
    let sandbox = Sandbox::new();
    let (_primary, address) = serving(&sandbox);
    let cases = [
        (format!("http://{address}/metrics"), "200"),
        (format!("HTTP://{address}/metrics?from=http://x/y"), "200"),
        ("/metrics?from=http://x/y".into(), "200"),
        (format!("http://{address}?/metrics"), "404"),
        ("http://metrics".into(), "404"),
        ("/x://y/metrics".into(), "404"),
    ];
    for (target, status) in cases {
        let answer = ask(&address, &format!("GET {target} HTTP/1.1\r\n\r\n"));
        assert_eq!(answer.split(' ').nth(1), Some(status), "{target}");
    }
}

#[test]
fn other_requests_are_refused() {
    let sandbox = Sandbox::new();
    let (_primary, address) = serving(&sandbox);
    let endless = format!("GET /{}", "x".repeat(8192 - 5));
    let cases = [
        ("GET / HTTP/1.0\r\n\r\n", "404"),
        ("POST /metrics HTTP/1.1\r\n\r\n", "405"),
        ("\0\r\n\r\n", "400"),
        (&endless, "400"),
    ];
    for (request, status) in cases {
        assert_eq!(ask(&address, request).split(' ').nth(1), Some(status));
    }
    assert!(ask(&address, "HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));
}

#[test]
fn stuck_scrapers_hold_up_no_timer_no_other_scraper_and_no_exit() {
    let sandbox = Sandbox::new();
    let (primary, address) = serving(&sandbox);
    let mut stuck: Vec<_> = (0..40).map(|_| send(&address, "GET /met")).collect();
    exercise(&sandbox.client(), "retry");
    assert!(ask(&address, "GET /metrics HTTP/1.1\r\n\r\n").contains("shmtimer_timers_pending 2"));

    let mut is_open = |index: usize| {
        stuck[index].set_nonblocking(true).unwrap();
        stuck[index].read(&mut [0]).is_err_and(|e| e.kind() == std::io::ErrorKind::WouldBlock)
    };
    assert!(!is_open(0), "the oldest connection makes way");
    assert!(is_open(39), "the scrape did not wait for a time-out");
    primary.stop(Signal::SIGTERM).ok();
}

#[test]
fn an_address_that_cannot_be_used_leaves_no_segment() {
    let (sandbox, taken) = (Sandbox::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let start = |address: String| sandbox.run(&format!("primary --metrics-listen {address}"));
    start(taken.local_addr().unwrap().to_string()).fails(1, &["in use", "--metrics-listen"]);
    start("9464".into()).fails(2, &["127.0.0.1:9464"]);
    assert!(sandbox.is_empty());
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_whatever_the_names() {
    let sandbox = Sandbox::new();
    let (_primary, client) = (sandbox.primary(), sandbox.client());
    exercise(&client, AWKWARD);
    let metrics = sandbox.run("metrics");
    assert!(metrics.ok().contains(r#"name="a\"} 1\nb\\"#));
    let mut promtool = Command::new("promtool");
    promtool.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut promtool = Process::spawn(&mut promtool);
    promtool.write(&metrics.stdout);
    promtool.finish().ok();
}
